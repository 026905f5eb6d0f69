"""The `explicit` model: the simulated packets are the whole load, and interfere where they meet."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import SLOT_HZ
from hopweave_sim.channel.link import LinkBudget, from_db
from hopweave_sim.channel.overlap import Occupancy
from hopweave_sim.channel.reception import Chunk, Signals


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
        parts = [_columns(own, slice(None))] + [
            _columns(other, (other.bursts.end_us > from_us) & (other.bursts.start_us < until_us))
            for other in neighbours
        ]
        half_slot, start_us, end_us, power_mw = map(np.concatenate, zip(*parts, strict=True))
        # A burst covers two half slots, one odd and one even, which can be judged apart.
        shifts = (0, 1) if self.half_slots else (0,)
        occupancies = [Occupancy((half_slot + shift) // 2, start_us, end_us) for shift in shifts]

        if self.capture:
            others_mw = np.mean([o.interference(power_mw)[:count] for o in occupancies], axis=0)
            needed_mw = others_mw * from_db(self.link.thresholds.interference_db(is_header))
        else:
            collided = np.any([o.collided()[:count] for o in occupancies], axis=0)
            needed_mw = np.where(collided, np.inf, 0.0)[:, None]
        if self.link.noise:
            needed_mw = needed_mw + from_db(self.link.sensitivity_dbm(is_header))
        return np.broadcast_to(needed_mw.astype(np.float32), own.power_mw.shape)


def _columns(batch: Signals, rows: Array | slice) -> tuple[Array, Array, Array, Array]:
    """Half slots count from 0 Hz, so that channels which overlap interfere."""
    bursts = batch.bursts
    centre = np.rint(batch.packets.channel_hz / SLOT_HZ)
    half_slot = (2 * (centre[bursts.packet[rows]] + bursts.slot[rows])).astype(np.int64)
    return half_slot, bursts.start_us[rows], bursts.end_us[rows], batch.power_mw[rows]
