"""A message as events: one plain record, fit for JSON, for each row or flag in it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from google.protobuf.message import Message as Protobuf

from hopweave.phy import header
from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.v1.calibration_pb2 import Calibration, CalibrationState, GatewayCalibration
from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.v1.uplink_pb2 import Loss, Losses, LossReason, Replay, Uplink, Uplinks
from hopweave.wire.forwarding import Fragments, Headers, Orders, Packets, is_possible, read_releases
from hopweave.wire.soft import Answered, Replicas, SoftAsks, SoftValues
from hopweave.wire.table import MalformedError, Table
from hopweave.wire.topics import format_eui
from hopweave.wire.uplinks import loss_record, uplink_record
from hopweave_lab.traffic.decoder import Message

Event = dict[str, Any]
_Events = Iterator[Event]

_SHOWN_BYTES = 32


def events_of(message: Message) -> _Events:
    gateway = None if message.gateway is None else format_eui(message.gateway)
    for event in list(_guarded(_contents(message))) or [{"kind": "empty"}]:
        if event["kind"] in ("malformed", "empty"):
            start = message.payload[:_SHOWN_BYTES].hex()
            event |= {"topic": message.topic, "bytes": len(message.payload), "start": start}
        yield {"time_us": message.time_us, "kind": None, "gateway": gateway} | event


def fields_of(table: Table) -> list[Event]:
    """One record per row. An optional column that is absent is left out."""
    columns = {name: values.tolist() for name, values in vars(table).items() if values is not None}
    for name in columns.keys() & {"bits", "symbols", "llrs"}:
        columns[name] = [bytes(bits).hex() for bits in columns[name]]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _contents(message: Message) -> _Events:
    match body := message.decode():
        case Report():
            sequence = {"sequence": body.sequence} if body.sequence else {}
            yield from (event | sequence for event in _reported(body))
        case Command():
            yield from _commanded(body)
        case Calibration():
            yield from map(_calibration, body.gateways)
        case Uplinks():
            replayed = {"replayed": True} if body.replayed else {}
            yield from (event | replayed for event in _guarded(*map(_outcome, body.uplinks)))
            yield from [{"kind": "replay_done"}] * body.replay_done
        case Losses():
            yield from _guarded(*map(_outcome, body.losses))
        case Replay():
            yield {"kind": "replay", "last_ms": body.last_ms}
        case Status():
            place = {f.name: v if math.isfinite(v) else None for f, v in body.position.ListFields()}
            state = {"online": body.online, "name": body.name, "lookback_ms": body.lookback_ms}
            yield (
                {"kind": "status"} | state | {"features": body.features, "gnss": body.gnss} | place
            )


def _reported(report: Report) -> _Events:
    yield from _guarded(_decoded(report), _headers(report), _fragments(report), *_soft(report))
    if report.wants_orders:
        yield {"kind": "wants_orders", "orders_since_ms": report.orders_since_ms}
    if report.HasField("hello"):
        yield {"kind": "hello"} | _numbers(report.hello)


def _commanded(command: Command) -> _Events:
    if command.resync:
        yield {"kind": "resync", "features": command.features}
    if command.HasField("receipt"):
        missing = {"missing": list(command.receipt.missing), "features": command.features}
        yield {"kind": "receipt"} | _numbers(command.receipt) | missing
    if command.HasField("correction"):
        yield {"kind": "correction"} | _numbers(command.correction)
    yield from _guarded(_orders(command), _releases(command), _asks(command))


def _calibration(gateway: GatewayCalibration) -> Event:
    state = str(gateway.state)
    if gateway.state in CalibrationState.values():
        state = CalibrationState.Name(gateway.state).removeprefix("CALIBRATION_STATE_").lower()
    known = {"state": state, "group": gateway.group, "fixed": gateway.fixed}
    head = {"kind": "calibration", "gateway": format_eui(gateway.eui)}
    return head | known | _numbers(gateway.correction) | {"jumped_ms": gateway.jumped_ms}


def _numbers(message: Protobuf) -> Event:
    """Every field, zeros too."""
    return {field.name: getattr(message, field.name) for field in message.DESCRIPTOR.fields}


def _guarded(*parts: _Events) -> _Events:
    """As in the services, a bad table does not spoil the others of its message."""
    for part in parts:
        try:
            yield from part
        except MalformedError as error:
            yield _malformed(str(error))


def _malformed(problem: str) -> Event:
    return {"kind": "malformed", "problem": problem}


def _decoded(report: Report) -> _Events:
    packets = Packets.read(report.packets)
    events = _on_air("decoded", packets.headers)
    for event, payload, heard in zip(events, packets.payloads, packets.heard, strict=True):
        numbers = np.flatnonzero(np.unpackbits(np.frombuffer(heard, np.uint8))).tolist()
        yield event | {"payload": payload.hex(), "fragments": numbers}


def _headers(report: Report) -> _Events:
    yield from _on_air("header", Headers.read(report.headers))


def _fragments(report: Report) -> _Events:
    for row in fields_of(Fragments.read(report.fragments)):
        if row["fragment"] >= MAX_FRAGMENTS:
            yield _malformed("no packet has this fragment") | row
        else:
            yield {"kind": "fragment"} | row


def _soft(report: Report) -> list[_Events]:
    def rows(kind: str, table: type[Table], message: Protobuf) -> _Events:
        yield from ({"kind": kind} | row for row in fields_of(table.read(message)))

    def answered() -> _Events:
        for number in Answered.read(report).answered.tolist():
            yield {"kind": "answered", "packet": number}

    return [
        rows("soft", SoftValues, report.soft),
        answered(),
        rows("replica", Replicas, report.replicas),
    ]


def _asks(command: Command) -> _Events:
    if command.HasField("asks"):
        asks = SoftAsks.read(command.asks)
        for event, wanted in zip(_on_air("ask", asks.orders), asks.wanted, strict=True):
            yield event | {"wanted": np.flatnonzero(wanted).tolist()}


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
    for at, (row, possible) in enumerate(zip(fields_of(table), is_possible(table), strict=True)):
        if possible:
            yield {"kind": kind} | row | {name: values[at] for name, values in shown.items()}
        else:
            yield _malformed(f"no device sends the packet of this {kind} row") | row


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
