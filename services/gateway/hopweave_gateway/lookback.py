"""The look-back buffer: recent fragment bursts, in the order in which they ended."""

from dataclasses import dataclass, fields

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.frame import BIT_US, FRAGMENT_BITS, HEADER_BURST_BITS, LEAD_BITS
from hopweave.policy import SHORT_LOOKBACK_MS
from hopweave.service.drops import drop
from hopweave.v1 import feed_pb2
from hopweave.wire.feed import Bursts
from hopweave.wire.table import Table, column

MAX_BURSTS = 2_400_000
"""60 MB: over 15 s of the paper's load. With soft bits, a third as many are kept."""


@dataclass(eq=False)
class HeardBursts(Table):
    end_us: Array = column("i8")
    frequency_hz: Array = column("u4")
    coded_bits: Array = column("u1")
    rssi_dbm: Array = column("i2")
    snr_db: Array = column("i1")
    bits: Array = column("u8")
    soft_bits: Array | None = column(f"({FRAGMENT_BITS},)i1", optional=True)


class LookbackBuffer:
    """A burst stays after it has matched an order: another order, or a resync, may need it."""

    def __init__(self, max_bursts: int = MAX_BURSTS) -> None:
        self._max_bursts = max_bursts
        self._store = HeardBursts.empty()
        self._first = self._last = 0
        self.forgotten_us = 0
        """When the newest burst that it has let go of ended."""

    def __len__(self) -> int:
        return self._last - self._first

    @property
    def held(self) -> tuple[HeardBursts, int, int]:
        """A table, and where its rows that are in use begin and end, until the next change."""
        return self._store, self._first, self._last

    def add(self, bursts: Bursts, rows: Array) -> None:
        """Keep the fragments in these rows."""
        if bursts.soft_bits is not None and self._store.soft_bits is None:
            self._max_bursts //= 3
            self._store.soft_bits = np.zeros((len(self._store), FRAGMENT_BITS), np.int8)
        if self._last + len(rows) > len(self._store.end_us):
            self._make_room(len(rows))
        store, first = self._store, self._last
        self._last += len(rows)
        earliest_us, in_order = _copy(
            (
                bursts.start_us,
                bursts.frequency_hz,
                bursts.bit_count,
                bursts.rssi_dbm,
                bursts.snr_db,
            ),
            bursts.bits,
            rows,
            (store.end_us, store.frequency_hz, store.coded_bits, store.rssi_dbm, store.snr_db),
            store.bits,
            first,
            first > self._first,
        )
        if store.soft_bits is not None:
            soft, coded = bursts.soft_bits, slice(LEAD_BITS, LEAD_BITS + FRAGMENT_BITS)
            store.soft_bits[first : self._last] = 0 if soft is None else soft[rows, coded]
        if not in_order:
            # A radio may send a burst after one that ended later.
            start = self._first + int(store.end_us[self._first : first].searchsorted(earliest_us))
            order = start + np.argsort(store.end_us[start : self._last], kind="stable")
            for values in vars(store).values():
                if values is not None:
                    values[start : self._last] = values[order]
        if len(self) > self._max_bursts:
            # A full buffer is usual. It is a fault only if it cannot hold what is still in use.
            in_use = self._place_of(int(store.end_us[self._last - 1]) - SHORT_LOOKBACK_MS * 1000)
            self._let_go(self._last - self._max_bursts)
            drop("lookback_full", max(self._first - in_use, 0))

    def forget(self, ended_by_us: int) -> None:
        if self._last > self._first and self._store.end_us[self._first] <= ended_by_us:
            self._let_go(self._place_of(ended_by_us))

    def _let_go(self, first: int) -> None:
        self._first, self.forgotten_us = first, int(self._store.end_us[first - 1])

    def _place_of(self, end_us: int) -> int:
        ends = self._store.end_us[self._first : self._last]
        return self._first + int(ends.searchsorted(end_us, "right"))

    def _make_room(self, extra: int) -> None:
        """Move the live rows to the front, and resize only if the room is too small or large."""
        held = len(self)
        needed = held + extra
        fits = needed * 9 // 8 <= len(self._store) <= 2 * needed
        for name in (field.name for field in fields(self._store)):
            if (old := getattr(self._store, name)) is not None:
                shape = max(256, needed * 5 // 4), *old.shape[1:]
                new = old if fits else np.empty(shape, old.dtype)
                new[:held] = old[self._first : self._last]
                setattr(self._store, name, new)
        self._first, self._last = 0, held


def sort_out(bursts: Bursts, after_us: int, before_us: int) -> tuple[Array, Array]:
    """The rows of the header replicas and of the fragments that ended between two times."""
    return _sort_out(bursts.start_us, bursts.bit_count, after_us, before_us)


@kernel
def _sort_out(
    start_us: Array, bit_count: Array, after_us: int, before_us: int
) -> tuple[Array, Array]:
    rows, counts = np.empty((2, len(start_us)), np.int64), np.zeros(2, np.int64)
    for row in range(min(len(start_us), len(bit_count))):
        size = np.int64(bit_count[row])
        is_fragment = np.int64(LEAD_BITS < size <= LEAD_BITS + FRAGMENT_BITS)
        if (is_fragment or size == HEADER_BURST_BITS) and after_us < start_us[
            row
        ] + size * BIT_US < before_us:
            rows[is_fragment, counts[is_fragment]] = row
            counts[is_fragment] += 1
    return rows[0, : counts[0]], rows[1, : counts[1]]


@kernel
def _copy(
    given: tuple[Array, ...],
    given_bits: Array,
    rows: Array,
    kept: tuple[Array, ...],
    kept_bits: Array,
    at: int,
    follows: bool,
) -> tuple[int, bool]:
    """Returns the earliest end, and whether the ends ascend from any row that it follows."""
    start_us, frequency_hz, bit_count, rssi_dbm, snr_db = given
    earliest_us, in_order = 1 << 62, True
    for row in rows:
        end_us = start_us[row] + np.int64(bit_count[row]) * BIT_US
        in_order &= not follows or kept[0][at - 1] <= end_us
        kept[0][at], kept[1][at], kept[2][at] = (
            end_us,
            frequency_hz[row],
            bit_count[row] - LEAD_BITS,
        )
        kept[3][at], kept[4][at] = rssi_dbm[row], snr_db[row]
        bits = np.int64(0)
        for byte in range(7):
            bits = bits << 8 | given_bits[row, byte]
        kept_bits[at] = bits >> 56 - LEAD_BITS - FRAGMENT_BITS & (1 << FRAGMENT_BITS) - 1
        earliest_us, at, follows = min(earliest_us, end_us), at + 1, True
    return earliest_us, in_order


def compile_kernels() -> None:
    """For bursts as they are read from the feed."""
    bursts = Bursts.read(feed_pb2.Bursts())
    LookbackBuffer().add(bursts, sort_out(bursts, 0, 0)[1])
