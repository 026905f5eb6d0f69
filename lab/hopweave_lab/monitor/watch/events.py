"""A message as events: one plain record for each row or flag in it. It does no I/O."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hopweave.phy import header
from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.v1.uplink_pb2 import Loss, Losses, LossReason, Replay, Uplink, Uplinks
from hopweave.wire.forwarding import (
    MAX_MESSAGE_BYTES,
    Fragments,
    Headers,
    Orders,
    Packets,
    is_possible,
    read_releases,
)
from hopweave.wire.table import MalformedError, Table, parse
from hopweave.wire.topics import Topics, format_eui
from hopweave.wire.uplinks import loss_record, uplink_record
from hopweave_lab.traffic.identity import Identity
from hopweave_lab.traffic.recording import Message

Event = dict[str, Any]
_Events = Iterator[Event]

_TOPICS = Topics()
_SHOWN_BYTES = 32


def split_topic(message: Message) -> tuple[int | None, str]:
    """The gateway whose topic it is, if any, and the rest of the topic."""
    return _TOPICS.gateway_of(f"{_TOPICS.root}/{message.topic}") or (None, message.topic)


def events_of(message: Message) -> _Events:
    gateway, leaf = split_topic(message)
    read = (_NETWORK_TOPICS if gateway is None else _GATEWAY_TOPICS).get(leaf, _unknown)
    common = {
        "time_us": message.time_us,
        "kind": None,
        "gateway": None if gateway is None else format_eui(gateway),
    }
    for event in list(_guarded(read(message.payload))) or [{"kind": "empty"}]:
        if event["kind"] in ("malformed", "empty"):
            start = message.payload[:_SHOWN_BYTES].hex()
            event |= {"topic": message.topic, "bytes": len(message.payload), "start": start}
        yield common | event


def _guarded(*parts: _Events) -> _Events:
    """As in the services, a bad table does not spoil the others of its message."""
    for part in parts:
        try:
            yield from part
        except MalformedError as error:
            yield _malformed(str(error))


def _malformed(problem: str) -> Event:
    return {"kind": "malformed", "problem": problem}


def _unknown(_: bytes) -> _Events:
    yield _malformed("the protocol has no such topic")


def _within_limit(data: bytes) -> bytes:
    if len(data) > MAX_MESSAGE_BYTES:
        raise MalformedError(f"over the limit of {MAX_MESSAGE_BYTES} bytes")
    return data


def _report(data: bytes) -> _Events:
    report = parse(Report, _within_limit(data))
    yield from _guarded(_decoded(report), _headers(report), _fragments(report))
    if report.wants_orders:
        yield {"kind": "wants_orders"}


def _decoded(report: Report) -> _Events:
    packets = Packets.read(report.packets)
    events = _on_air("decoded", packets.headers)
    for event, payload, heard in zip(events, packets.payloads, packets.heard, strict=True):
        numbers = np.flatnonzero(np.unpackbits(np.frombuffer(heard, np.uint8))).tolist()
        yield event | {"payload": payload.hex(), "fragments": numbers}


def _headers(report: Report) -> _Events:
    yield from _on_air("header", Headers.read(report.headers))


def _fragments(report: Report) -> _Events:
    for row in _rows(Fragments.read(report.fragments)):
        if row["fragment"] >= MAX_FRAGMENTS:
            yield _malformed("no packet has this fragment") | row
        else:
            yield {"kind": "fragment"} | row | {"bits": bytes(row["bits"]).hex()}


def _command(data: bytes) -> _Events:
    command = parse(Command, _within_limit(data))
    if command.resync:
        yield {"kind": "resync"}
    yield from _guarded(_orders(command), _releases(command))


def _orders(command: Command) -> _Events:
    yield from _on_air("order", Orders.read(command.orders))


def _releases(command: Command) -> _Events:
    for number in read_releases(command).tolist():
        yield {"kind": "release", "packet": number}


def _on_air(kind: str, table: Headers | Orders) -> _Events:
    fields = header.Header.of(table.word)
    shown = {"payload_bytes": fields.payload_bytes.tolist(), "hop_id": fields.hop_id.tolist()}
    if kind == "header":
        shown["countdown"] = fields.countdown.tolist()
    for at, (row, possible) in enumerate(zip(_rows(table), is_possible(table), strict=True)):
        if possible:
            yield {"kind": kind} | row | {name: values[at] for name, values in shown.items()}
        else:
            yield _malformed(f"no device sends the packet of this {kind} row") | row


def _rows(table: Table) -> _Events:
    columns = {name: values.tolist() for name, values in vars(table).items() if values is not None}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _status(data: bytes) -> _Events:
    status = parse(Status, data)
    position = {
        field.name: value if math.isfinite(value) else None
        for field, value in status.position.ListFields()
    }
    yield {
        "kind": "status",
        "online": status.online,
        "name": status.name,
        "lookback_ms": status.lookback_ms,
        **position,
    }


def _uplinks(data: bytes) -> _Events:
    batch = parse(Uplinks, data)
    yield from _guarded(*map(_outcome, batch.uplinks))
    if batch.replay_done:
        yield {"kind": "replay_done"}


def _losses(data: bytes) -> _Events:
    yield from _guarded(*map(_outcome, parse(Losses, data).losses))


def _outcome(outcome: Uplink | Loss) -> _Events:
    sent = outcome.transmission
    if not header.is_possible(np.array(sent.word), sent.grid_offset):
        raise MalformedError("no device sends this Transmission")
    first = {"packet": sent.packet, "word": sent.word}
    if isinstance(outcome, Uplink):
        yield {"kind": "uplink"} | first | uplink_record(outcome)
    elif outcome.reason in LossReason.values():
        yield {"kind": "loss"} | first | loss_record(outcome)
    else:
        # A newer controller may know more reasons.
        known = Loss(transmission=sent, copies=outcome.copies)
        yield {"kind": "loss"} | first | loss_record(known) | {"reason": str(outcome.reason)}


def _replay(data: bytes) -> _Events:
    yield {"kind": "replay", "last_ms": parse(Replay, data).last_ms}


_Readers = dict[str, Callable[[bytes], _Events]]
_GATEWAY_TOPICS: _Readers = {"up": _report, "down": _command, "status": _status}
_NETWORK_TOPICS: _Readers = {
    "orders": _command,
    "uplinks": _uplinks,
    "losses": _losses,
    "replay": _replay,
}


def identity_of(event: Event) -> Identity:
    """Of a header, a decoded packet, an order, an uplink or a loss."""
    word = int(header.with_countdown(np.array(event["word"], np.uint32), 0))
    return Identity(event["channel_hz"], word, event["grid_offset"], event["payload_start_us"])
