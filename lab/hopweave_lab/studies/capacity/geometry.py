"""How far a packet's sender is from the gateways."""

import math
from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array
from hopweave_sim.layout import Gateways


@dataclass(frozen=True)
class PoissonPlane:
    """The paper's endless plane, with a fresh layout for each packet."""

    gateways: int = 40
    """The nearest so many. Further ones matter only at loads where no packet is lost anyway."""
    gateways_per_m2: float = 1e-6

    def draw_distances_m(self, rng: np.random.Generator, packets: int) -> Array:
        """(packets, gateways). The areas between one gateway and the next are exponential."""
        expected_nearer = rng.standard_exponential((packets, self.gateways)).cumsum(axis=1)
        return np.asarray(np.sqrt(expected_nearer / (math.pi * self.gateways_per_m2)))


@dataclass(frozen=True)
class FixedSites:
    """A scenario's gateways, with each packet sent from a new place on their ground."""

    sites: Gateways

    @property
    def gateways(self) -> int:
        return len(self.sites)

    @property
    def gateways_per_m2(self) -> float:
        return self.sites.density_per_m2

    def draw_distances_m(self, rng: np.random.Generator, packets: int) -> Array:
        return self.sites.distances_m(*self.sites.ground.draw(rng, packets).T)


Geometry = PoissonPlane | FixedSites
