"""MQTT messages as plain rows, to be compared with what a rule expects and shown to a person."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message as Protobuf

from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.v1.uplink_pb2 import Loss, Losses, LossReason, Replay, Uplink, Uplinks
from hopweave.wire.forwarding import Fragments, Headers, Orders, Packets, read_releases
from hopweave.wire.table import MalformedError, Table, parse
from hopweave.wire.uplinks import CopyTable

Fields = dict[str, Any]

UNKNOWN_FIELDS = bytes.fromhex("a006 2a  aa06 03 616263")
"""Fields 100 and 101, a number and a string, which no message of this version has."""
GARBAGE = b"\xff" * 11
"""No protobuf message begins with a number that long."""

_SHOWN_ROWS, _SHOWN_BYTES = 6, 96
_KINDS: dict[str, type[Protobuf]] = {
    "up": Report,
    "status": Status,
    "orders": Command,
    "down": Command,
    "uplinks": Uplinks,
    "losses": Losses,
    "replay": Replay,
}


class Row(NamedTuple):
    """A row of a table, an item of a list, or a flag that is set."""

    kind: str
    fields: Fields
    message: "Message"

    def has(self, fields: Fields) -> bool:
        return not self.differences(fields)

    def differences(self, fields: Fields) -> list[str]:
        return [name for name, value in fields.items() if self.fields.get(name) != value]


@dataclass(eq=False)
class Message:
    topic: str
    payload: bytes
    time_s: float = field(default_factory=time.monotonic)
    rows: list[Row] = field(default_factory=list, repr=False)
    problem: str = ""
    """Why it cannot be read, or not to its end."""

    def __post_init__(self) -> None:
        try:
            for kind, items in _contents(parse(_KINDS[self.topic.split("/")[-1]], self.payload)):
                self.rows += [Row(kind, fields, self) for fields in items]
        except MalformedError as error:
            self.problem = str(error)

    def lines(self, first: Row | None = None) -> list[str]:
        """A long message is cut short, but never before the row given."""
        start = next((place for place, row in enumerate(self.rows) if row is first), 0)
        start = start if start >= _SHOWN_ROWS else 0
        shown = self.rows[start : start + _SHOWN_ROWS]
        lines = [f"{row.kind} {spell(row.fields)}".rstrip() for row in shown]
        if len(shown) < len(self.rows):
            lines.append(f"and {len(self.rows) - len(shown)} more rows")
        if self.problem:
            lines.append(f"unreadable: {self.problem}")
        more = "..." if len(self.payload) > _SHOWN_BYTES else ""
        lines.append(f"{len(self.payload)} bytes: {self.payload[:_SHOWN_BYTES].hex()}{more}")
        return [self.topic, *(f"  {line}" for line in lines)]


def spell(fields: Fields) -> str:
    def spelt(name: str, value: object) -> str:
        if isinstance(value, bytes):
            return value.hex()
        if name == "copies" and isinstance(value, list):
            return f"({len(value)} rows)"
        if isinstance(value, int) and name in ("word", "gateway"):
            return f"{value:#x}"
        return repr(value)

    return " ".join(f"{name}={spelt(name, value)}" for name, value in fields.items())


def fields_of(table: Table) -> list[Fields]:
    """One dict per row. An optional column that is absent is left out."""
    columns = {
        name: [row.tobytes() for row in values] if values.ndim > 1 else values.tolist()
        for name, values in vars(table).items()
        if values is not None
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def report(*tables: Headers | Fragments | Packets, wants_orders: bool = False) -> Report:
    message = Report(wants_orders=wants_orders)
    for kind, name in ((Headers, "headers"), (Fragments, "fragments"), (Packets, "packets")):
        parts: list[Any] = [table for table in tables if isinstance(table, kind)]
        if parts:
            kind.concatenate(parts).write(getattr(message, name))
    return message


def command(*orders: Orders, releases: Iterable[int] = (), resync: bool = False) -> Command:
    numbers = b"".join(number.to_bytes(4, "little") for number in releases)
    message = Command(releases=numbers, resync=resync)
    Orders.concatenate(orders).write(message.orders)
    return message


def _contents(message: Protobuf) -> Iterator[tuple[str, list[Fields]]]:
    match message:
        case Report():
            yield "header", fields_of(Headers.read(message.headers))
            yield "fragment", fields_of(Fragments.read(message.fragments))
            whole = Packets.read(message.packets)
            packets = zip(fields_of(whole.headers), whole.payloads, whole.heard, strict=True)
            yield "packet", [row | {"payload": data, "heard": had} for row, data, had in packets]
            yield "wants_orders", [{}] * message.wants_orders
        case Command():
            yield "resync", [{}] * message.resync
            yield "order", fields_of(Orders.read(message.orders))
            yield "release", [{"packet": number} for number in read_releases(message).tolist()]
        case Uplinks():
            yield "uplink", [_outcome(uplink) for uplink in message.uplinks]
            yield "replay_done", [{}] * message.replay_done
        case Losses():
            yield "loss", [_outcome(loss) for loss in message.losses]
        case Status():
            yield "status", [{"online": message.online, "lookback_ms": message.lookback_ms}]
        case _:
            yield "replay", [MessageToDict(message, preserving_proto_field_name=True)]


def _outcome(item: Uplink | Loss) -> Fields:
    sent = item.transmission
    fields = {column.name: getattr(sent, column.name) for column in sent.DESCRIPTOR.fields}
    fields["copies"] = fields_of(CopyTable.read(item.copies))
    if isinstance(item, Loss):
        known = item.reason in LossReason.values()
        return fields | {"reason": LossReason.Name(item.reason) if known else item.reason}
    own = {"id": item.id, "payload": item.payload, "decoded_by_gateway": item.decoded_by_gateway}
    return fields | own
