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
from hopweave.wire.forwarding import Fragments, Headers, Orders, end_us, is_possible, origins_hz
from hopweave.wire.uplinks import HEADER_COPY, CopyTable
from hopweave_lab.monitor.dashboard.bounds import Latest
from hopweave_lab.traffic.identity import Identity, Radio, Radios, identities
from hopweave_lab.traffic.packet_trace import Fate, PacketTrace

LISTED = 14

_OVERDUE_US = 1_000_000
_FORGOTTEN_US = 2 * HOLD_MS * 1000
_FEATURED_US = 5_000_000
_MAX_OPEN = 100_000
_MAX_SHOWN = 1000
_MAX_REPORTS, _MAX_REPORT_BYTES = 50_000, 16 << 20
_SENT = (
    *("packet", "channel_hz", "word", "grid_offset"),
    *("frequency_offset_hz", "payload_start_us", "end_us"),
)


class _Open(NamedTuple):
    fields: tuple[int, ...]
    """Those of its Transmission, in the order of `_SENT`."""
    ends_us: int
    """By this machine's clock, so that a gateway's wrong one cannot keep it open."""


class _Logged(NamedTuple):
    at_us: int
    gateway: int
    radio: Radio
    """The gateway's correction at the time."""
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
        self.radios = Radios()
        self._featured: tuple[int, PacketTrace] | None = None

    def ordered(self, orders: Orders, now_us: int) -> None:
        orders = orders[is_possible(orders)]
        columns = (
            *(orders.packet, orders.channel_hz, orders.word, orders.grid_offset),
            *(origins_hz(orders) - orders.channel_hz, orders.payload_start_us, end_us(orders)),
        )
        for fields in zip(*(values.tolist() for values in columns), strict=True):
            number, *_, start_us, stated_us = fields
            if known := self._open.get(number):
                self._open[number] = known._replace(fields=fields)
            elif number not in self._closed:
                latest_us = now_us + stated_us - start_us + MAX_REPLICAS * HEADER_US
                self._open.put(number, _Open(fields, min(max(stated_us, now_us), latest_us)))

    def released(self, numbers: Array) -> None:
        """A packet that turned out to be another has neither an uplink nor a loss."""
        for number in numbers.tolist():
            self.close(number, None)

    def reported(self, gateway: int, data: bytes, now_us: int) -> None:
        """`data` is a Report whose tables have been checked, and are not packed."""
        self._reports.append(_Logged(now_us, gateway, self.radios[gateway], data))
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
        return Transmission(**dict(zip(_SENT, self._open[number].fields, strict=True)))

    def _copies(self, sent: Transmission) -> CopyTable:
        # Most reports are ruled out by their bytes. The countdown is in the word's lowest byte.
        number, word = sent.packet.to_bytes(4, "little"), sent.word.to_bytes(4, "little")[1:]
        origin_hz = sent.channel_hz + sent.frequency_offset_hz
        own = Identity(sent.channel_hz, sent.word, origin_hz, sent.payload_start_us)
        parts = []
        for _, gateway, then, data in self._reports:
            if word in data:
                headers = Headers.read(Report.FromString(data).headers)
                radios = then, self.radios[gateway]
                near = [
                    any(own.is_near(r.to_network(i)) for r in radios) for i in identities(headers)
                ]
                headers = headers[np.array(near, bool)]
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
