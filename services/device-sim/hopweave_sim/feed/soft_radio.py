"""Radios that demodulate on demand. A weak fragment is there only for an ask that points at it."""

from collections import deque
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import BIT_US, SLOT_HZ
from hopweave.phy.origin import SAME_ORIGIN_HZ
from hopweave.wire.forwarding import origins_hz
from hopweave.wire.soft import LEAST_SINR, SYMBOLS, SoftAsks, SoftValues
from hopweave_sim.channel import soft
from hopweave_sim.channel.reception import SoftChunk
from hopweave_sim.simulation import Simulation

_SEARCH_US = 4000
_MOST_RECEPTIONS = 6_000_000
"""Bursts times gateways: 100 MB, or a minute of the paper's scenario."""


class _Air(NamedTuple):
    chunk: SoftChunk
    bits: Array
    start_us: Array
    origin_hz: Array


class SoftRadios:
    def __init__(self, simulation: Simulation) -> None:
        self._clocks = simulation.clocks
        self._air = deque[_Air]()
        self._receptions = 0

    def remember(self, chunk: SoftChunk, bits: Array) -> None:
        """`bits` are those of every burst, packed."""
        packets, bursts = chunk.packets, chunk.bursts
        origin_hz = packets.channel_hz - packets.grid_offset * SLOT_HZ
        if bursts.error_hz is not None:
            origin_hz = origin_hz + bursts.error_hz[bursts.first + packets.replicas // 2]
        self._air.append(_Air(chunk, bits, packets.payload_start_us, origin_hz))
        self._receptions += chunk.sinr.size + 1000
        while self._receptions > _MOST_RECEPTIONS and len(self._air) > 12:
            self._receptions -= self._air.popleft().chunk.sinr.size + 1000

    def answer(self, gateway: int, asks: SoftAsks, epoch_us: int, now_us: int) -> SoftValues:
        """The asks are by the gateway's clock, and `now_us` is the true time since the epoch."""
        orders, parts = asks.orders, []
        true_hz = origins_hz(orders) / (1 + self._clocks.carrier_error_ppm[gateway] / 1e6)
        for row, start_us in enumerate((orders.payload_start_us - epoch_us).tolist()):
            start_us -= int(self._clocks.errors_us(start_us)[gateway])
            if found := self._find(int(orders.word[row]), start_us, float(true_hz[row])):
                values = _demodulate(*found, gateway, int(orders.packet[row]), now_us)
                parts.append(values[asks.wanted[row, values.fragment]])
        return SoftValues.concatenate(parts)

    def _find(self, word: int, start_us: int, origin_hz: float) -> tuple[_Air, int] | None:
        # Another thread may be adding to it.
        for air in reversed(list(self._air)):
            packets = air.chunk.packets
            if len(packets) and packets.start_us[0] < start_us:
                near = (packets.word == word) & (np.abs(air.start_us - start_us) <= _SEARCH_US)
                near &= np.abs(air.origin_hz - origin_hz) <= SAME_ORIGIN_HZ
                if near.any():
                    return air, int(near.argmax())
                if packets.until_us < start_us - 1_000_000:
                    break
        return None


def _demodulate(air: _Air, packet: int, gateway: int, number: int, now_us: int) -> SoftValues:
    chunk, bursts = air.chunk, air.chunk.bursts
    first = bursts.first[packet]
    rows = first + np.flatnonzero(bursts.packet[first : first + 140] == packet)
    rows = rows[bursts.end_us[rows] <= now_us]
    replicas, rows = rows[bursts.number[rows] < 0], rows[bursts.number[rows] >= 0]
    if not len(rows) or not soft.is_locked(
        chunk.sinr[replicas, gateway], chunk.sinr[rows, gateway]
    ):
        return SoftValues.empty()
    symbols, sinr = soft.read_fragments(
        np.unpackbits(air.bits[rows], axis=1, count=SYMBOLS),
        (bursts.end_us[rows] - bursts.start_us[rows]) // BIT_US,
        chunk.sinr[rows, gateway],
        chunk.keys[rows, gateway],
    )
    kept = np.flatnonzero(sinr >= LEAST_SINR)
    return SoftValues.of_symbols(np.full(len(kept), number), kept, sinr[kept], symbols[kept])
