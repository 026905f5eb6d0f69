"""The `explicit` model: the simulated packets are the whole load, and interfere where they meet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import SLOT_HZ
from hopweave_sim.channel.link import LinkBudget, from_db
from hopweave_sim.channel.overlap import Occupancy
from hopweave_sim.channel.reception import Chunk, Signals

# A carrier that is off its slot is placed to an eighth of one.
_STRIPS = 8


@dataclass(frozen=True, kw_only=True)
class ExplicitChannel:
    link: LinkBudget
    capture: bool
    half_slots: bool
    """Whether a replica that sits half a slot high meets both slots, and not just its own."""

    def judge(self, batches: Iterable[Signals]) -> Iterator[Chunk]:
        """Each batch outlasts any packet, so three in memory hold all that can overlap."""
        stream = iter(batches)
        before, current = None, next(stream, None)
        while current is not None:
            after = next(stream, None)
            neighbours = [batch for batch in (before, after) if batch is not None]
            yield Chunk(current, self._needed_mw(current, neighbours))
            before, current = current, after

    def _needed_mw(self, own: Signals, neighbours: list[Signals]) -> Array:
        count, is_header = len(own.bursts), own.bursts.is_header[:, None]
        if not count:
            return np.zeros_like(own.power_mw)
        from_us, until_us = own.bursts.start_us[0], own.bursts.end_us.max()
        parts = [self._columns(own, slice(None))] + [
            self._columns(
                other, (other.bursts.end_us > from_us) & (other.bursts.start_us < until_us)
            )
            for other in neighbours
        ]
        strip, start_us, end_us, power_mw = map(np.concatenate, zip(*parts, strict=True))
        # A burst covers one strip of each remainder, so each remainder can be judged apart.
        # Bursts on whole or half slots give the same answer for many of them.
        step = 1 if own.bursts.error_hz is not None else _STRIPS // (1 + self.half_slots)
        occupancies = [
            Occupancy((strip + shift) // _STRIPS, start_us, end_us)
            for shift in range(0, _STRIPS, step)
        ]

        if self.capture:
            others_mw = sum(o.interference(power_mw)[:count] for o in occupancies) / len(
                occupancies
            )
            needed_mw = others_mw * from_db(self.link.thresholds.interference_db(is_header))
        else:
            collided = np.any([o.collided()[:count] for o in occupancies], axis=0)
            needed_mw = np.where(collided, np.inf, 0.0)[:, None]
        if self.link.noise:
            needed_mw = needed_mw + from_db(self.link.sensitivity_dbm(is_header))
        return np.broadcast_to(needed_mw.astype(np.float32), own.power_mw.shape)

    def _columns(self, batch: Signals, rows: Array | slice) -> tuple[Array, Array, Array, Array]:
        """Strips count from 0 Hz, so that channels which overlap interfere."""
        bursts = batch.bursts
        slot = bursts.slot[rows] if self.half_slots else np.floor(bursts.slot[rows])
        slot = slot + np.rint(batch.packets.channel_hz / SLOT_HZ)[bursts.packet[rows]]
        if bursts.error_hz is not None:
            slot += bursts.error_hz[rows] / SLOT_HZ
        strip = np.rint(_STRIPS * slot).astype(np.int64)
        return strip, bursts.start_us[rows], bursts.end_us[rows], batch.power_mw[rows]
