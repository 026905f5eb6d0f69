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
from hopweave.wire.packed import Unpacked
from hopweave.wire.table import MalformedError, parse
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
        self.unpacked: list[Any] = []
        self._packers: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._messages or self.unpacked)

    def add(self, message: Any, gateway: int) -> None:
        try:
            rows = self._table.count_rows(message)
        except MalformedError as error:
            drop("malformed_table", detail=f"{error}, from {gateway:016x}")
            return
        self._messages.append(message)
        self._rows.append(rows)
        self._gateways += [gateway] * rows

    def add_unpacked(self, rows: list[Any], gateway: int) -> None:
        self.unpacked += rows
        self._packers += [gateway] * len(rows)

    def within(self, joint: Any, allowance: Allowance, reason: str, now_us: int) -> Reported[_Rows]:
        """`joint` is the message that has been made of the unpacked rows."""
        if self.unpacked:
            self._messages.append(joint)
            self._rows.append(len(self.unpacked))
        senders = self._gateways + self._packers
        reported = Reported(
            self._table.read_many(self._messages, self._rows), np.array(senders, np.uint64)
        )
        return reported.dropping(
            allowance.exceeded(reported.gateways, Counter(senders), now_us), reason
        )


def read_reports(messages: Iterable[tuple[int, bytes]], limits: Allowances, now_us: int) -> Batch:
    """`messages` are pairs of a gateway's EUI and a serialised `Report`."""
    headers, fragments, packets = _Gathering(Headers), _Gathering(Fragments), _Gathering(Packets)
    batch = Batch()
    for gateway, data in messages:
        report, packed = _parse(gateway, data)
        if packed:
            headers.add_unpacked(packed.headers, gateway)
            packets.add_unpacked(packed.packets, gateway)
            fragments.add_unpacked(packed.fragments, gateway)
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

    joint = Report()
    Unpacked(headers.unpacked, packets.unpacked, fragments.unpacked).add_to(joint)
    if packets:
        whole = packets.within(joint.packets, limits.headers, "header_limit", now_us)
        batch.packets = whole.dropping(_impossible(places(whole.rows.headers)), "impossible_header")
    if headers:
        heard = headers.within(joint.headers, limits.headers, "header_limit", now_us)
        batch.headers = heard.dropping(_impossible(places(heard.rows)), "impossible_header")
    if fragments:
        pieces = fragments.within(joint.fragments, limits.fragments, "fragment_limit", now_us)
        # Whether a number is in range for its own packet is checked where copies are merged.
        beyond = pieces.rows.fragment >= MAX_FRAGMENTS
        batch.fragments = pieces.dropping(beyond, "fragment_out_of_range")
    return batch


def compile_kernels() -> None:
    _impossible(places(Headers.empty()))


@kernel
def _impossible(heard: Array) -> Array:
    marked = np.empty(heard.shape[1], np.bool_)
    for row in range(len(marked)):
        marked[row] = not could_be_sent(heard[0, row], heard[1, row], heard[2, row], heard[3, row])
    return marked


def _parse(gateway: int, data: bytes) -> tuple[Report, Unpacked | None]:
    """A report and the rows that were packed in it. One that is bad comes back empty."""
    if len(data) > MAX_MESSAGE_BYTES:
        drop("oversized_message", detail=f"{len(data)} bytes from {gateway:016x}")
        return Report(), None
    try:
        report = parse(Report, data)
        return report, Unpacked.of(packed) if (packed := report.packed) else None
    except MalformedError as error:
        drop("malformed_message", detail=f"{error}, from {gateway:016x}")
        return Report(), None
