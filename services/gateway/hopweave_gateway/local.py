"""The lean policy's first step: a gateway tries to decode by itself what it heard a header of.

It tries twice, late in the packet. Most packets decode at the first try, early enough to share a
message with others and still forestall the neighbours. After the second it asks for help.
"""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments, header
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.phy.reconstruction import Verdict, reconstruct_mixed
from hopweave.wire.forwarding import LATEST_US, Fragments, Headers, Orders, Packets, end_us
from hopweave.wire.soft import spare_for_bit_errors
from hopweave_gateway.lookback import LookbackBuffer
from hopweave_gateway.tracker import Tracker

_LEAD_US = 300_000


def try_time_us(headers: Headers, tries_left: int = 1) -> Array:
    """The last try is late, but in time for an order to come before the packet ends."""
    lead_us = np.minimum(header.payload_durations_us(headers.word) // 4, _LEAD_US)
    return np.asarray(end_us(headers) - tries_left * lead_us)


def own_orders(headers: Headers) -> Orders:
    """The orders that a gateway gives itself. Their numbers are the rows of the headers."""
    identity = headers.channel_hz, headers.word, headers.grid_offset, headers.payload_start_us
    return Orders(np.arange(len(headers)), *identity, headers.residual_hz)


class Tried(NamedTuple):
    decoded: Packets | None
    given_up: Headers | None


class LocalDecoder:
    def __init__(self, buffer: LookbackBuffer, tolerance_us: int) -> None:
        self._buffer, self._tolerance_us = buffer, tolerance_us
        self.is_wary = False
        """Whether to leave to pooling the packets that a bit error could make wrong."""
        self._headers, self._due_us = Headers.empty(), np.empty(0, np.int64)
        self._next_us = 0

    def __len__(self) -> int:
        return len(self._due_us)

    def add(self, headers: Headers) -> None:
        self._headers = Headers.concatenate([self._headers, headers])
        self._due_us = np.concatenate([self._due_us, try_time_us(headers, 2)])
        self._next_us = int(self._due_us.min())

    def try_due(self, clock_us: int) -> Tried:
        if clock_us < self._next_us or not len(self):
            return Tried(None, None)
        rows = np.flatnonzero(self._due_us <= clock_us)
        headers = self._headers[rows]
        won, decoded = self._decode(headers, clock_us)
        self._due_us[rows] = last_us = try_time_us(headers)
        lost = ~won & (last_us <= clock_us)
        kept = self._due_us > clock_us
        kept[rows[won]] = False
        self._headers, self._due_us = self._headers[kept], self._due_us[kept]
        self._next_us = int(self._due_us.min(initial=LATEST_US))
        return Tried(decoded, headers[lost] if lost.any() else None)

    def _decode(self, headers: Headers, clock_us: int) -> tuple[Array, Packets | None]:
        """Returns a mask of the packets that decoded, and those packets."""
        pieces = self._fragments_so_far(headers, clock_us)
        heard = np.zeros((len(headers), MAX_FRAGMENTS), bool)
        heard[pieces.packet, pieces.fragment] = True
        spare = spare_for_bit_errors(headers.word) if self.is_wary else 0
        won = heard.sum(axis=1) >= header.fragment_thresholds(headers.word) + spare
        if not won.any():
            return won, None
        bits = fragments.from_bytes(pieces.bits)
        copies = FragmentCopies(
            pieces.packet, pieces.fragment, bits, np.zeros_like(bits), pieces.soft_bits
        )
        verdicts, payloads, _ = reconstruct_mixed(headers.word, copies)
        won &= verdicts == Verdict.CERTAIN
        rows, counts = np.flatnonzero(won).tolist(), header.fragment_counts(headers.word)
        masks = [np.packbits(heard[row, : counts[row]]).tobytes() for row in rows]
        return won, Packets(headers[won], [payloads[row] for row in rows], masks)

    def _fragments_so_far(self, headers: Headers, clock_us: int) -> Fragments:
        tracker = Tracker(self._buffer, self._tolerance_us)
        tracker.follow(own_orders(headers))
        found = tracker.match(clock_us)
        return found.fragments if found else Fragments.empty()
