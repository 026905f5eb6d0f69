"""The packets that a viewer can choose from: those that are open, and the latest that ended."""

from collections import deque
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import HEADER_US, MAX_REPLICAS
from hopweave.phy.header import Header
from hopweave.policy import HOLD_MS
from hopweave.v1.forwarding_pb2 import Report
from hopweave.v1.uplink_pb2 import Transmission
from hopweave.wire.forwarding import Fragments, Headers, Orders, end_us, is_possible
from hopweave.wire.uplinks import HEADER_COPY, CopyTable
from hopweave_lab.monitor.dashboard.bounds import Latest
from hopweave_lab.traffic.identity import Identity, identities
from hopweave_lab.traffic.packet_trace import Fate, PacketTrace

LISTED = 14

_OVERDUE_US = 1_000_000
_FORGOTTEN_US = 2 * HOLD_MS * 1000
_FEATURED_US = 5_000_000
_MAX_OPEN = 100_000
_MAX_SHOWN = 1000
_MAX_REPORTS, _MAX_REPORT_BYTES = 50_000, 16 << 20


class _Open(NamedTuple):
    fields: tuple[int, ...]
    """Those of its Transmission, in order."""
    ends_us: int
    """By this machine's clock, so that a gateway's wrong one cannot keep it open."""


class _Logged(NamedTuple):
    at_us: int
    gateway: int
    data: bytes


class RecentPackets:
    """A packet is known by its number. Reports are only logged, and read when one is chosen."""

    def __init__(self) -> None:
        self._open: Latest[int, _Open] = Latest(_MAX_OPEN)
        self._closed: Latest[int, None] = Latest(_MAX_OPEN)
        self._ended: dict[Fate, deque[PacketTrace]] = {fate: deque(maxlen=LISTED) for fate in Fate}
        self._latest: deque[PacketTrace] = deque(maxlen=LISTED)
        # What a browser has been offered stays a while, so that it can still be chosen.
        self._shown: Latest[int, PacketTrace] = Latest(_MAX_SHOWN)
        self._reports: deque[_Logged] = deque()
        self._report_bytes = 0
        self._featured: tuple[int, PacketTrace] | None = None

    def ordered(self, orders: Orders, now_us: int) -> None:
        orders = orders[is_possible(orders)]
        columns = (*vars(orders).values(), end_us(orders))
        for fields in zip(*(values.tolist() for values in columns), strict=True):
            number, *_, start_us, stated_us = fields
            if number not in self._open and number not in self._closed:
                latest_us = now_us + stated_us - start_us + MAX_REPLICAS * HEADER_US
                self._open.put(number, _Open(fields, min(max(stated_us, now_us), latest_us)))

    def reported(self, gateway: int, data: bytes, now_us: int) -> None:
        """`data` is a Report whose tables have been checked."""
        self._reports.append(_Logged(now_us, gateway, data))
        self._report_bytes += len(data)
        while (
            len(self._reports) > _MAX_REPORTS
            or self._report_bytes > _MAX_REPORT_BYTES
            or self._reports[0].at_us < now_us - 2 * _FORGOTTEN_US
        ):
            self._report_bytes -= len(self._reports.popleft().data)

    def is_shown(self, number: int) -> bool:
        return number in self._shown

    def close(self, number: int, trace: PacketTrace | None) -> None:
        """Without a trace, the packet was left out of the sample."""
        self._open.pop(number, None)
        self._closed.put(number, None)
        if trace:
            self._ended[trace.fate].append(trace)
            self._latest.append(trace)
            if number in self._shown:
                self._shown[number] = trace

    def waiting(self, now_us: int) -> list[int]:
        """The packets that are over and still open, the latest last."""
        for number in [n for n, p in self._open.items() if p.ends_us < now_us - _FORGOTTEN_US]:
            del self._open[number]
        return [n for n, packet in self._open.items() if packet.ends_us < now_us - _OVERDUE_US]

    def listing(self, fate: Fate | None, now_us: int) -> list[PacketTrace]:
        """The latest first. A waiting packet comes without its copies."""
        traces = list(self._ended[fate] if fate else self._latest)[::-1]
        if fate in (None, Fate.WAITING):
            numbers = self.waiting(now_us)[::-1][: LISTED if fate else 2]
            waiting = [
                PacketTrace.of_open(self._sent(number), CopyTable.empty()) for number in numbers
            ]
            traces = traces[: LISTED - len(waiting)] + waiting
        for trace in traces:
            self._shown.put(trace.sent.packet, trace)
        return traces

    def chosen(self, number: int) -> PacketTrace | None:
        if (trace := self._shown.get(number)) is None:
            return None
        self._shown.move_to_end(number)
        if trace.fate is not Fate.WAITING:
            return trace
        return (
            PacketTrace.of_open(trace.sent, self._copies(trace.sent))
            if number in self._open
            else None
        )

    def featured(self, now_us: int) -> PacketTrace | None:
        """What to draw while nobody chooses. It changes slowly enough to be read."""
        if self._featured is None or now_us > self._featured[0] + _FEATURED_US:
            traces = self._ended[Fate.POOLED] or self._latest
            if not traces:
                return None
            self._featured = now_us, max(traces, key=lambda trace: len(trace.gateways))
        return self._featured[1]

    def _sent(self, number: int) -> Transmission:
        names = ("packet", "channel_hz", "word", "grid_offset", "payload_start_us", "end_us")
        return Transmission(**dict(zip(names, self._open[number].fields, strict=True)))

    def _copies(self, sent: Transmission) -> CopyTable:
        # Most reports are ruled out by their bytes. The countdown is in the word's lowest byte.
        number, word = sent.packet.to_bytes(4, "little"), sent.word.to_bytes(4, "little")[1:]
        own = Identity(sent.channel_hz, sent.word, sent.grid_offset, sent.payload_start_us)
        parts = []
        for _, gateway, data in self._reports:
            if word in data:
                headers = Headers.read(Report.FromString(data).headers)
                headers = headers[np.array([*map(own.is_near, identities(headers))], bool)]
                replicas = HEADER_COPY - Header.of(headers.word).countdown
                parts.append(_as_copies(gateway, replicas.astype(np.uint8), headers))
            if number in data:
                fragments = Fragments.read(Report.FromString(data).fragments)
                fragments = fragments[fragments.packet == sent.packet]
                parts.append(_as_copies(gateway, fragments.fragment, fragments))
        return CopyTable.concatenate(parts)


def _as_copies(gateway: int, numbers: Array, rows: Headers | Fragments) -> CopyTable:
    zeros = np.zeros(len(rows), np.uint8)
    gateways = np.full(len(rows), gateway, np.uint64)
    return CopyTable(gateways, numbers, zeros, rows.rssi_dbm, rows.snr_db, zeros)
