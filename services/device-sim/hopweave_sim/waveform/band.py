"""Where the gateways' radios are tuned."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hopweave.errors import HopweaveError
from hopweave.phy.data_rates import data_rate
from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import Header
from hopweave.receiver.iq.rtl_tcp import SCHEME
from hopweave.service.address import Address
from hopweave_sim.simulation import Simulation

_USUAL_RATES = (250_000, 500_000, 1_024_000, 2_000_000, 2_400_000)
_MARGIN_HZ = 2000


class Band(NamedTuple):
    centre_hz: int
    sample_rate: int

    @classmethod
    def of(cls, simulation: Simulation) -> "Band":
        """The lowest usual rate that covers every channel and the oscillators' errors."""
        scenario, channels_hz = simulation.scenario, simulation.channels_hz
        slots = data_rate(scenario.traffic.data_rate).width_slots
        if scenario.traffic.file:
            widths = (Header.of(chunk.packets.word).width_slots for chunk in simulation.chunks())
            slots = max((int(each.max(initial=0)) for each in widths), default=slots)
        error_ppm = scenario.traffic.carrier_error_ppm + scenario.gateways.carrier_error_ppm
        low_hz, high_hz = min(channels_hz), max(channels_hz)
        needed = high_hz - low_hz + slots * SLOT_HZ + 2 * (error_ppm * high_hz / 1e6 + _MARGIN_HZ)
        rate = scenario.channel.sample_rate or next(
            (rate for rate in _USUAL_RATES if rate >= needed), math.ceil(needed / 1e6) * 10**6
        )
        if rate < needed:
            raise HopweaveError(
                f"channel.sample_rate is {rate:,}, and these channels need {math.ceil(needed):,}"
            )
        return cls((low_hz + high_hz) // 2, rate)


def receiver_flags(simulation: Simulation, servers: Sequence[Address]) -> list[list[str]]:
    """For each `hopweave gateway`. Samples say nothing of a site, so it is told as by its owner."""
    band, gateways = Band.of(simulation), simulation.gateways
    common = [
        f"--center-hz={band.centre_hz}",
        f"--sample-rate={band.sample_rate}",
        f"--sync-word={simulation.scenario.channel.sync_word}",
        *(f"--channel-hz={hz}" for hz in simulation.channels_hz),
    ]
    flags = [
        [f"--iq={SCHEME}{server}", f"--name={name}", *common]
        for server, name in zip(servers, gateways.names, strict=True)
    ]
    if gateways.latitude is not None and gateways.longitude is not None:
        for own, north, east in zip(flags, gateways.latitude, gateways.longitude, strict=True):
            own += [f"--latitude={north}", f"--longitude={east}"]
    return flags
