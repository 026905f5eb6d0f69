"""From gateways' messages to checked tables. What is bad is dropped, and the rest goes on."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import numpy as np

from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Fragments, Headers, Packets, is_possible
from hopweave.wire.packed import parse_report
from hopweave.wire.table import MalformedError
from hopweave_controller.allowance import Allowance, Allowances
from hopweave_controller.batch import Batch, Greeting, Reported
from hopweave_controller.soft_reports import read_soft

_Rows = TypeVar("_Rows", Headers, Fragments, Packets)


class _Gathering(Generic[_Rows]):
    """One table of many messages. Its columns are joined once, at the end."""

    def __init__(self, table: type[_Rows]) -> None:
        self._table: type[_Rows] = table
        self.messages: list[Any] = []
        self._rows: list[int] = []
        self._gateways: list[int] = []
        self._counts: Counter[int] = Counter()

    def add(self, message: Any, gateway: int) -> None:
        try:
            rows = self._table.count_rows(message)
        except MalformedError as error:
            drop("malformed_table", detail=f"{error}, from {gateway:016x}")
            return
        self.messages.append(message)
        self._rows.append(rows)
        self._gateways.append(gateway)
        self._counts[gateway] = self._counts.get(gateway, 0) + rows

    def within(self, allowance: Allowance, reason: str, now_us: int) -> Reported[_Rows]:
        rows = self._table.read_many(self.messages, self._rows)
        reported = Reported(rows, np.array(self._gateways, np.uint64).repeat(self._rows))
        return reported.dropping(
            allowance.exceeded(reported.gateways, self._counts, now_us), reason
        )


def read_reports(messages: Iterable[tuple[int, bytes]], limits: Allowances, now_us: int) -> Batch:
    """`messages` are pairs of a gateway's EUI and a serialised `Report`."""
    headers, fragments, packets = _Gathering(Headers), _Gathering(Fragments), _Gathering(Packets)
    batch = Batch()
    for gateway, data in messages:
        if (report := _parse(gateway, data)) is None:
            continue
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

    if packets.messages:
        whole = packets.within(limits.headers, "header_limit", now_us)
        batch.packets = whole.dropping(~is_possible(whole.rows.headers), "impossible_header")
    if headers.messages:
        heard = headers.within(limits.headers, "header_limit", now_us)
        batch.headers = heard.dropping(~is_possible(heard.rows), "impossible_header")
    if fragments.messages:
        pieces = fragments.within(limits.fragments, "fragment_limit", now_us)
        # Whether a number is in range for its own packet is checked where copies are merged.
        beyond = pieces.rows.fragment >= MAX_FRAGMENTS
        batch.fragments = pieces.dropping(beyond, "fragment_out_of_range")
    return batch


def _parse(gateway: int, data: bytes) -> Report | None:
    if len(data) > MAX_MESSAGE_BYTES:
        drop("oversized_message", detail=f"{len(data)} bytes from {gateway:016x}")
        return None
    try:
        return parse_report(data)
    except MalformedError as error:
        drop("malformed_message", detail=f"{error}, from {gateway:016x}")
        return None
