"""When things really happened. Reports are in each radio's time, and uplinks in the network's."""

from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array
from hopweave_sim.clocks import drifted_us
from hopweave_sim.simulation import Simulation


@dataclass(frozen=True)
class TrueTimes:
    """What the scorer knows and the backhaul does not show."""

    simulation: Simulation
    epoch_us: int
    end_us: Array
    """Of each packet that was sent, in Unix time."""
    delivered: Array
    """bool, for each of them."""
    packet_of_uplink: Array
    """The packet's row, or -1 for a wrong uplink."""

    def from_radio_us(self, gateway: Array, radio_us: Array) -> Array:
        """The true time at which each gateway's clock read so."""
        clocks, read_us = self.simulation.clocks, radio_us - self.epoch_us
        places = {eui: place for place, eui in enumerate(self.simulation.gateways.euis)}
        place = np.array([places.get(eui, 0) for eui in gateway.tolist()], np.int64)
        true_us = read_us - clocks.offsets_us(-1)[place]
        for step_us in clocks.step_times_us:
            after_us = read_us - clocks.offsets_us(step_us)[place]
            true_us = np.where(after_us >= step_us, after_us, true_us)
        return np.asarray(true_us - drifted_us(clocks.drift_ppm[place], true_us) + self.epoch_us)
