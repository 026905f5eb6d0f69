"""The run cut into segments: up to a second of every gateway's bursts, ready to send.

Time goes in ticks from the epoch. A burst belongs to the first tick by which it has ended.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.phy.frame import BIT_US
from hopweave.wire.feed import Bursts
from hopweave.wire.soft import Replicas
from hopweave_sim.clocks import drifted_us
from hopweave_sim.feed.demodulation import Receptions, demodulate, with_bit_noise
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.simulation import Simulation

if TYPE_CHECKING:
    from hopweave_sim.feed.soft_radio import SoftRadios

TICK_US = 20_000
_SEGMENT_TICKS = 50
_MOST_WAITING = 8_000_000


@dataclass(frozen=True, kw_only=True)
class Segment:
    """The bursts that end after `from_tick` and by `until_tick`. No clock steps within it."""

    from_tick: int
    until_tick: int
    bursts: Bursts
    """By gateway, then end time. Starts count from the epoch, by each gateway's own clock."""
    marks: list[list[int]]
    """`marks[gateway][n]` is that gateway's first row after tick `from_tick + n`."""
    clocks_us: list[list[int]]
    """`clocks_us[gateway][n]` is what its clock reads at that tick, from the epoch."""
    replicas: Replicas | None = None
    """Those that were not decoded, under soft reception. They are ordered as the bursts are."""
    replica_marks: list[list[int]] = field(default_factory=list)

    def replicas_of(
        self, gateway: int, after_tick: int, until_tick: int, epoch_us: int
    ) -> Replicas | None:
        if self.replicas is None:
            return None
        marks = self.replica_marks[gateway]
        some = self.replicas[
            marks[after_tick - self.from_tick] : marks[until_tick - self.from_tick]
        ]
        return replace(some, start_us=some.start_us + epoch_us)

    def clock_us(self, gateway: int, tick: int) -> int:
        return self.clocks_us[gateway][tick - self.from_tick]

    def rows(self, gateway: int, after_tick: int, until_tick: int) -> slice:
        marks = self.marks[gateway]
        return slice(marks[after_tick - self.from_tick], marks[until_tick - self.from_tick])


def cut_segments(
    simulation: Simulation, from_tick: int = 0, radios: "SoftRadios | None" = None
) -> Iterator[Segment]:
    """Segments from the whole second that holds `from_tick`. After the run they go on, empty."""
    tick = from_tick - from_tick % _SEGMENT_TICKS
    steps = [-(-at_us // TICK_US) for at_us in simulation.clocks.step_times_us]
    chunks = simulation.chunks(tick * TICK_US)
    waiting = Receptions.empty()
    known_us = 0
    while True:
        next_step = steps[bisect_right(steps, tick) :][:1]
        until_tick = min([tick - tick % _SEGMENT_TICKS + _SEGMENT_TICKS, *next_step])
        parts, count = [waiting], len(waiting)
        while known_us < until_tick * TICK_US and (chunk := next(chunks, None)) is not None:
            parts.append(demodulate(simulation, chunk, radios))
            known_us, count = chunk.packets.until_us, count + len(parts[-1])
            if count > _MOST_WAITING:
                raise HopweaveError(
                    "the gateways hear too many bursts to serve in real time: "
                    "use less traffic or fewer gateways, or `hopweave simulate`"
                )
        waiting = Receptions.concatenate(parts)
        ended = waiting.end_us <= until_tick * TICK_US
        yield _segment(
            simulation, waiting[ended & (waiting.end_us > tick * TICK_US)], tick, until_tick
        )
        waiting, tick = waiting[~ended] if ended.any() else waiting, until_tick


def _segment(simulation: Simulation, heard: Receptions, from_tick: int, until_tick: int) -> Segment:
    # Ties are broken by what a radio can see, so that the order of rows is no label.
    heard = heard[np.lexsort((heard.rssi_dbm, heard.frequency_hz, heard.end_us, heard.gateway))]
    offsets_us = simulation.clocks.offsets_us(from_tick * TICK_US)
    drift_ppm, ticks_us = (
        simulation.clocks.drift_ppm,
        np.arange(from_tick, until_tick + 1) * TICK_US,
    )
    clocks_us = ticks_us + offsets_us[:, None] + drifted_us(drift_ppm[:, None], ticks_us)
    errors_us = offsets_us[heard.gateway] + drifted_us(drift_ppm[heard.gateway], heard.end_us)
    start_us = heard.end_us - BIT_US * heard.bit_count.astype(np.int64)
    bursts = Bursts(
        start_us=start_us + errors_us,
        frequency_hz=heard.frequency_hz,
        bit_count=heard.bit_count,
        rssi_dbm=heard.rssi_dbm,
        snr_db=heard.snr_db,
        bits=heard.bits,
    )
    scenario, width = simulation.scenario, until_tick - from_tick + 1
    place = heard.gateway * width + -(-heard.end_us // TICK_US) - from_tick

    def marks(places: Array) -> list[list[int]]:
        counts = np.bincount(places, minlength=len(offsets_us) * width)
        return list(counts.cumsum().reshape(-1, width).tolist())

    replicas, replica_marks = None, []
    if heard.llrs is not None and (rows := heard.llrs.any(axis=1)).any():
        measured = bursts.start_us, bursts.frequency_hz, bursts.rssi_dbm, bursts.snr_db
        replicas, replica_marks = Replicas(*measured, heard.llrs)[rows], marks(place[rows])
        bursts, place = bursts[~rows], place[~rows]
    return Segment(
        from_tick=from_tick,
        until_tick=until_tick,
        bursts=with_bit_noise(
            bursts,
            generator(scenario.seed, Stream.BITS, from_tick),
            bit_error_rate=scenario.channel.bit_error_rate,
            soft_bits=scenario.channel.soft_bits and scenario.channel.reception != "soft",
        ),
        marks=marks(place),
        replicas=replicas,
        replica_marks=replica_marks,
        clocks_us=clocks_us.tolist(),
    )
