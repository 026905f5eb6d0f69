"""What waits to be reported, and how it is cut into messages."""

from collections import deque
from collections.abc import Iterable, Iterator

from hopweave.phy.frame import MAX_FRAGMENTS, MAX_PAYLOAD_BYTES
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, MAX_ROWS, Fragments, Headers, Packets
from hopweave.wire.packed import pack_fragments, pack_headers

MAX_WAITING_ROWS = 500_000

_HEADER_BYTES, _FRAGMENT_BYTES, _SOFT_BYTES, _FRAMING_BYTES = 22, 16, 48, 150
_LONGEST_ROW_BYTES = _HEADER_BYTES + MAX_PAYLOAD_BYTES + MAX_FRAGMENTS // 8 + 1
_NO_HEADERS = Headers.empty()
_NO_PACKETS = Packets(_NO_HEADERS, [], [])

_Items = Headers | Fragments | Packets


class Outbox:
    """Each item has a time by which it must leave, and takes all the others with it."""

    def __init__(self, *, one_item_each: bool) -> None:
        self._most_rows = 1 if one_item_each else MAX_ROWS
        self._waiting: deque[_Items] = deque()
        self._orders_since_ms: int | None = None
        self.rows = 0
        self.due_us: int | None = None

    def add(self, items: _Items, due_us: int) -> None:
        self._waiting.append(items)
        self.rows += len(items)
        while self.rows > MAX_WAITING_ROWS and len(self._waiting) > 1:
            shed = len(self._waiting.popleft())
            self.rows -= shed
            drop("outbox_full", shed)
        self._leave_by(due_us)

    def ask_for_orders(self, due_us: int, since_ms: int = 0) -> None:
        self._orders_since_ms = max(since_ms, self._orders_since_ms or 0)
        self._leave_by(due_us)

    def take(self, most_bytes: int = MAX_MESSAGE_BYTES, *, packed: bool = False) -> list[bytes]:
        """Empty the outbox into serialised `Report` messages."""
        waiting, rows, since_ms = self._waiting, self.rows, self._orders_since_ms
        self._waiting, self.rows, self.due_us, self._orders_since_ms = deque(), 0, None, None
        if self._is_small(waiting, rows, most_bytes):
            reports = [_report(waiting, packed=packed)]
        else:
            reports = [_report(some, packed=packed) for some in self._messages(waiting, most_bytes)]
        if since_ms is not None:
            reports = reports or [Report()]
            reports[-1].wants_orders, reports[-1].orders_since_ms = True, since_ms
        return [report.SerializeToString() for report in reports]

    def _leave_by(self, due_us: int) -> None:
        self.due_us = due_us if self.due_us is None else min(self.due_us, due_us)

    def _is_small(self, waiting: deque[_Items], rows: int, most_bytes: int) -> bool:
        """Whether it makes one message as it is, as it does in most windows of a quiet gateway."""
        fit = min((most_bytes - _FRAMING_BYTES) // _LONGEST_ROW_BYTES, self._most_rows)
        return 0 < rows <= fit and len(waiting) == len(set(map(type, waiting)))

    def _messages(self, waiting: deque[_Items], most_bytes: int) -> Iterator[list[_Items]]:
        """The tables of each message. Small ones share a message."""
        tables: list[_Items] = []
        room = most_bytes = most_bytes - _FRAMING_BYTES
        for kind in (Packets, Headers, Fragments):
            if not (parts := [items for items in waiting if type(items) is kind]):
                continue
            whole = kind.concatenate(parts)  # type: ignore[arg-type]
            row_bytes = _row_bytes(whole)
            step = max(min(self._most_rows, most_bytes // row_bytes), 1)
            for first in range(0, len(whole), step):
                some = whole[first : first + step] if len(whole) > step else whole
                if tables and (first or self._most_rows == 1 or len(some) * row_bytes > room):
                    yield tables
                    tables, room = [], most_bytes
                tables.append(some)
                room -= len(some) * row_bytes
        if tables:
            yield tables


def _row_bytes(items: _Items) -> int:
    """The most that one row takes."""
    if isinstance(items, Packets):
        return _HEADER_BYTES + max(map(len, items.payloads)) + MAX_FRAGMENTS // 8 + 1
    if isinstance(items, Headers):
        return _HEADER_BYTES
    return _FRAGMENT_BYTES + (0 if items.soft_bits is None else _SOFT_BYTES)


def _report(tables: Iterable[_Items], *, packed: bool) -> Report:
    report, packets, headers = Report(), _NO_PACKETS, _NO_HEADERS
    for table in tables:
        if isinstance(table, Packets):
            packets = table
        elif isinstance(table, Headers):
            headers = table
        elif packed and table.soft_bits is None:
            report.packed = pack_fragments(table)
        else:
            table.write(report.fragments)
    if packed:
        report.packed += pack_headers(headers, packets)
        return report
    if len(packets):
        packets.write(report.packets)
    if len(headers):
        headers.write(report.headers)
    return report
