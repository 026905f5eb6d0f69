"""What one MQTT packet holds, and how many of its bytes each kind of content answers for."""

from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from google.protobuf.message import Message

from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import Fragments, Headers, Orders, read_releases
from hopweave.wire.table import MalformedError, parse
from hopweave_lab.traffic.backhaul.capture import PINGREQ, PINGRESP, PUBACK, PUBLISH, Frame

_FLAG_BYTES = 2


class Kind(StrEnum):
    HEADER = "header"
    ORDER = "order"
    FRAGMENT = "fragment"
    PACKET = "packet"
    """One that a gateway decoded alone."""
    RELEASE = "release"
    RESYNC = "resync"
    """The flags `Command.resync` and `Report.wants_orders`."""
    STATUS = "status"
    ACKNOWLEDGEMENT = "acknowledgement"
    KEEPALIVE = "keepalive"
    CONNECTION = "connection"
    """CONNECT, SUBSCRIBE, their answers, and DISCONNECT."""
    OTHER = "other"
    """A PUBLISH that is empty or unreadable."""


TRAFFIC = frozenset({Kind.HEADER, Kind.ORDER, Kind.FRAGMENT, Kind.PACKET, Kind.RELEASE})
"""The kinds that radio packets cause. An idle network sends the others too."""


class Share(NamedTuple):
    """One kind's part of an MQTT packet."""

    kind: Kind
    items: int
    coded_bytes: int
    """What came off the air: fragments' bits, header words and decoded payloads."""
    protobuf_bytes: int
    """The rest of its part of the payload: other columns, tags and lengths."""
    mqtt_bytes: int = 0


@dataclass(frozen=True, slots=True)
class Contents:
    shares: tuple[Share, ...]
    """They add up to the packet's size."""
    message: Report | Command | None = None


def contents_of(frame: Frame) -> Contents:
    if frame.packet_type != PUBLISH:
        return _control(frame.packet_type, frame.size)
    if frame.topic.endswith("/status"):
        return _whole(Kind.STATUS, frame.payload, frame.size)
    return _published(frame.payload, frame.size, frame.up)


@lru_cache(maxsize=256)
def _control(packet_type: int, size: int) -> Contents:
    kinds = {PUBACK: Kind.ACKNOWLEDGEMENT, PINGREQ: Kind.KEEPALIVE, PINGRESP: Kind.KEEPALIVE}
    return _whole(kinds.get(packet_type, Kind.CONNECTION), b"", size)


def _whole(kind: Kind, payload: bytes, size: int) -> Contents:
    return Contents((Share(kind, 1, 0, len(payload), size - len(payload)),))


# A broadcast reaches every gateway within moments, and is read only once.
@lru_cache(maxsize=1024)
def _published(payload: bytes, size: int, up: bool) -> Contents:
    try:
        message = parse(Report, payload) if up else parse(Command, payload)
        shares = _of_report(message) if isinstance(message, Report) else _of_command(message)
    except MalformedError:
        shares = []
    if not shares:
        return _whole(Kind.OTHER, payload, size)
    return Contents(_with_framing(shares, len(payload), size - len(payload)), message)


def _of_report(report: Report) -> list[Share]:
    headers, fragments, packets, shares = report.headers, report.fragments, report.packets, []
    if report.HasField("headers"):
        shares.append(_table(Kind.HEADER, headers, Headers.count_rows(headers), len(headers.word)))
    if report.HasField("fragments"):
        coded = len(fragments.bits) + len(fragments.soft_bits)
        shares.append(_table(Kind.FRAGMENT, fragments, Fragments.count_rows(fragments), coded))
    if report.HasField("packets"):
        coded = len(packets.headers.word) + len(packets.payloads)
        shares.append(_table(Kind.PACKET, packets, Headers.count_rows(packets.headers), coded))
    if report.wants_orders:
        shares.append(Share(Kind.RESYNC, 1, 0, _FLAG_BYTES))
    return shares


def _of_command(command: Command) -> list[Share]:
    shares = []
    if command.HasField("orders"):
        shares.append(_table(Kind.ORDER, command.orders, Orders.count_rows(command.orders), 0))
    if command.releases:
        size = _field_bytes(len(command.releases))
        shares.append(Share(Kind.RELEASE, len(read_releases(command)), 0, size))
    if command.resync:
        shares.append(Share(Kind.RESYNC, 1, 0, _FLAG_BYTES))
    return shares


def _table(kind: Kind, table: Message, rows: int, coded_bytes: int) -> Share:
    return Share(kind, rows, coded_bytes, _field_bytes(table.ByteSize()) - coded_bytes)


def _field_bytes(length: int) -> int:
    """With its tag and its length."""
    return 1 + varint_bytes(length) + length


def varint_bytes(value: int) -> int:
    """Protobuf and MQTT both write a length at seven bits to the byte."""
    return max(-(-value.bit_length() // 7), 1)


def _with_framing(shares: list[Share], payload_bytes: int, mqtt_bytes: int) -> tuple[Share, ...]:
    """Kinds share the MQTT framing by their sizes. The largest takes whatever is left over."""
    *others, largest = sorted(shares, key=lambda share: share.coded_bytes + share.protobuf_bytes)
    framed, payload_left, mqtt_left = [], payload_bytes, mqtt_bytes
    for share in others:
        size = share.coded_bytes + share.protobuf_bytes
        framed.append(share._replace(mqtt_bytes=mqtt_bytes * size // payload_bytes))
        payload_left, mqtt_left = payload_left - size, mqtt_left - framed[-1].mqtt_bytes
    kind, items, coded_bytes, *_ = largest
    return (*framed, Share(kind, items, coded_bytes, payload_left - coded_bytes, mqtt_left))
