"""The look-back buffer: recent fragment bursts, in the order in which they ended."""

from dataclasses import dataclass, fields

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import FRAGMENT_BITS, LEAD_BITS
from hopweave.policy import SHORT_LOOKBACK_MS
from hopweave.service.drops import drop
from hopweave.wire.feed import Bursts, burst_fragments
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
    def bursts(self) -> HeardBursts:
        """Views, valid until the next change."""
        return self._store[self._first : self._last]

    def add(self, bursts: Bursts) -> None:
        soft = bursts.soft_bits
        new = HeardBursts(
            bursts.end_us,
            bursts.frequency_hz,
            bursts.bit_count - LEAD_BITS,
            bursts.rssi_dbm,
            bursts.snr_db,
            burst_fragments(bursts.bits),
            None if soft is None else soft[:, LEAD_BITS : LEAD_BITS + FRAGMENT_BITS],
        )
        if soft is not None and self._store.soft_bits is None:
            self._max_bursts //= 3
            self._store.soft_bits = np.zeros((len(self._store), FRAGMENT_BITS), np.int8)
        # A radio may send a burst after one that ended later. Those rows are put in again.
        in_order = self._place_of(int(new.end_us.min()))
        if in_order < self._last:
            new = HeardBursts.concatenate([self._store[in_order : self._last], new])
            self._last = in_order
        if (new.end_us[1:] < new.end_us[:-1]).any():
            new = new[np.argsort(new.end_us, kind="stable")]
        if (excess := len(self) + len(new) - self._max_bursts) > 0:
            shed_us = np.append(self.bursts.end_us[:excess], new.end_us)[:excess]
            # A full buffer is usual. It is a fault only if it cannot hold what is still in use.
            drop("lookback_full", int((shed_us > new.end_us[-1] - SHORT_LOOKBACK_MS * 1000).sum()))
            self.forgotten_us = int(shed_us[-1])
            self._first = min(self._first + excess, self._last)
            new = new[-self._max_bursts :]
        self._append(new)

    def forget(self, ended_by_us: int) -> None:
        if len(self) and self._store.end_us[self._first] <= ended_by_us:
            self._first = self._place_of(ended_by_us)
            self.forgotten_us = int(self._store.end_us[self._first - 1])

    def _place_of(self, end_us: int) -> int:
        ends = self._store.end_us[self._first : self._last]
        return self._first + int(ends.searchsorted(end_us, "right"))

    def _append(self, new: HeardBursts) -> None:
        if self._last + len(new) > len(self._store):
            self._make_room(len(new))
        rows = slice(self._last, self._last + len(new))
        for name, values in vars(self._store).items():
            if values is not None:
                given = getattr(new, name)
                values[rows] = 0 if given is None else given
        self._last = rows.stop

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
