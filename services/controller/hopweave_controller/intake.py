"""From gateways' messages to checked tables. What is bad is dropped, and the rest goes on."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import (
    MAX_MESSAGE_BYTES,
    Fragments,
    Headers,
    Packets,
    could_be_sent,
    places,
)
from hopweave.wire.packed import FRAGMENTS, HEADERS
from hopweave.wire.table import MalformedError, parse
from hopweave.wire.unpacking import FAULTS, PACKETS, add_rows, of_kind, read_blocks, room_for
from hopweave_controller.allowance import Allowance, Allowances
from hopweave_controller.batch import Batch, Greeting, Reported
from hopweave_controller.soft_reports import read_soft

_Rows = TypeVar("_Rows", Headers, Fragments, Packets)


class _Gathering(Generic[_Rows]):
    """One table of many messages. Its columns are joined once, at the end."""

    def __init__(self, table: type[_Rows]) -> None:
        self._table: type[_Rows] = table
        self._messages: list[Any] = []
        self._rows: list[int] = []
        self._gateways: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._messages)

    def add(self, message: Any, gateway: int) -> None:
        try:
            rows = self._table.count_rows(message)
        except MalformedError as error:
            drop("malformed_table", detail=f"{error}, from {gateway:016x}")
            return
        self._keep(message, [gateway] * rows)

    def add_unpacked(self, message: Any, gateways: Array) -> None:
        """`gateways` are the senders of its rows."""
        if len(gateways):
            self._keep(message, gateways.tolist())

    def _keep(self, message: Any, gateways: list[int]) -> None:
        self._messages.append(message)
        self._rows.append(len(gateways))
        self._gateways += gateways

    def within(self, allowance: Allowance, reason: str, now_us: int) -> Reported[_Rows]:
        reported = Reported(
            self._table.read_many(self._messages, self._rows), np.array(self._gateways, np.uint64)
        )
        return reported.dropping(
            allowance.exceeded(reported.gateways, Counter(self._gateways), now_us), reason
        )


def read_reports(messages: Iterable[tuple[int, bytes]], limits: Allowances, now_us: int) -> Batch:
    """`messages` are pairs of a gateway's EUI and a serialised `Report`."""
    headers, fragments, packets = _Gathering(Headers), _Gathering(Fragments), _Gathering(Packets)
    batch = Batch()
    reports = [(gateway, _parse(gateway, data)) for gateway, data in messages]
    unpacked = _unpack(reports)
    for gateway, report in reports:
        for field, value in report.ListFields():
            match field.name:
                case "headers":
                    headers.add(value, gateway)
                case "fragments":
                    fragments.add(value, gateway)
                case "packets":
                    packets.add(value, gateway)
                case "soft" | "answered" | "replicas":
                    batch.soft.append(read_soft(gateway, field.name, report, limits, now_us))
                case "sequence":
                    batch.sequences.append((gateway, value))
                case "hello":
                    numbers = value.session, value.forgotten, value.latest
                    batch.greetings.append(Greeting(gateway, *numbers))
                case "wants_orders" if limits.asks.grant(gateway, 1, now_us):
                    since_ms = batch.wanting_orders.get(gateway, 0)
                    batch.wanting_orders[gateway] = max(report.orders_since_ms, since_ms)
                case "wants_orders":
                    drop("ask_limit", detail=f"from {gateway:016x}")

    if unpacked:
        joint, rows, senders = unpacked
        headers.add_unpacked(joint.headers, senders[of_kind(rows, HEADERS)])
        packets.add_unpacked(joint.packets, senders[of_kind(rows, PACKETS)])
        fragments.add_unpacked(joint.fragments, senders[of_kind(rows, FRAGMENTS)])
    if packets:
        whole = packets.within(limits.headers, "header_limit", now_us)
        batch.packets = whole.dropping(_impossible(places(whole.rows.headers)), "impossible_header")
    if headers:
        heard = headers.within(limits.headers, "header_limit", now_us)
        batch.headers = heard.dropping(_impossible(places(heard.rows)), "impossible_header")
    if fragments:
        pieces = fragments.within(limits.fragments, "fragment_limit", now_us)
        # Whether a number is in range for its own packet is checked where copies are merged.
        beyond = pieces.rows.fragment >= MAX_FRAGMENTS
        batch.fragments = pieces.dropping(beyond, "fragment_out_of_range")
    return batch


def compile_kernels() -> None:
    _impossible(places(Headers.empty()))
    _read_each(np.frombuffer(b"", np.uint8), np.empty(0, np.int64), room_for(b""))


@kernel
def _impossible(heard: Array) -> Array:
    marked = np.empty(heard.shape[1], np.bool_)
    for row in range(len(marked)):
        marked[row] = not could_be_sent(heard[0, row], heard[1, row], heard[2, row], heard[3, row])
    return marked


def _parse(gateway: int, data: bytes) -> Report:
    """One that is bad comes back empty."""
    if len(data) > MAX_MESSAGE_BYTES:
        drop("oversized_message", detail=f"{len(data)} bytes from {gateway:016x}")
        return Report()
    try:
        return parse(Report, data)
    except MalformedError as error:
        drop("malformed_message", detail=f"{error}, from {gateway:016x}")
        return Report()


def _unpack(reports: list[tuple[int, Report]]) -> tuple[Report, Array, Array] | None:
    """All that is packed: as one report, as rows, and their senders. A bad report is emptied."""
    parts = [report.packed for _, report in reports]
    if not (data := b"".join(parts)):
        return None
    rows, sizes = room_for(data), np.array([len(part) for part in parts], np.int64)
    counts = _read_each(np.frombuffer(data, np.uint8), sizes, rows)
    for bad in np.flatnonzero(counts < 0).tolist():
        gateway, report = reports[bad]
        drop("malformed_message", detail=f"{FAULTS[counts[bad]]}, from {gateway:016x}")
        report.Clear()
        counts[bad] = 0
    senders = np.array([gateway for gateway, _ in reports], np.uint64).repeat(counts)
    joint, rows = Report(), rows[: len(senders)]
    add_rows(joint, rows, data)
    return joint, rows, senders


@kernel
def _read_each(data: Array, sizes: Array, rows: Array) -> Array:
    """What `read_blocks` returns for each part of `data`. Only good parts leave their rows."""
    counts = np.empty_like(sizes)
    at = filled = 0
    for part, size in enumerate(sizes):
        counts[part] = read_blocks(data, at, at + size, rows[filled:], False)
        at, filled = at + size, filled + max(counts[part], 0)
    return counts
