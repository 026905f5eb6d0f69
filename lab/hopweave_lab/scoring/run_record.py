"""What a run sent and what came of it: all that its score and its page are made from."""

import math
from dataclasses import dataclass, field

import numpy as np

from hopweave.arrays import Array
from hopweave.v1.uplink_pb2 import Loss, Uplink
from hopweave_lab.scoring.matching import Outcome
from hopweave_lab.scoring.truth import Truth
from hopweave_sim.scenario.network import Fault
from hopweave_sim.simulation import Simulation

_DOWN_S = 2.0


@dataclass(kw_only=True)
class RunRecord:
    name: str
    simulation: Simulation
    truth: Truth = field(init=False)
    epoch_us: int = 0
    uplinks: list[Uplink] = field(default_factory=list)
    received_us: list[int] = field(default_factory=list)
    """When each uplink arrived."""
    losses: list[Loss] = field(default_factory=list)

    def saved_by_soft(self, outcome: Outcome) -> Array:
        """bool [packets]"""
        saved = np.zeros(len(self.truth), bool)
        is_soft = np.array([uplink.HasField("soft") for uplink in self.uplinks], bool)
        saved[outcome.packet_index[is_soft & (outcome.packet_index >= 0)]] = True
        return saved


def ends_s(fault: Fault) -> float:
    """When it is over, which may be never."""
    default_s = _DOWN_S if fault.kind == "kill" else math.inf
    return fault.at_s + (default_s if fault.for_s is None else fault.for_s)
