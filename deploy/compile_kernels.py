"""Fill Numba's cache, so that a container's first start is as quick as its second."""

import hopweave_controller.warm_up
import hopweave_gateway.service
from hopweave.policy import Policy
from hopweave.receiver import warm_up
from hopweave_lab.scoring import Truth
from hopweave_sim.feed.segments import cut_segments
from hopweave_sim.scenario.loading import parse_scenario
from hopweave_sim.simulation import Simulation

hopweave_gateway.service.compile_kernels(Policy.LEAN)
hopweave_controller.warm_up.compile_kernels()
warm_up.compile_kernels()
for model in ("field", "explicit"):
    for reception in ("threshold", "soft"):
        channel = {"model": model, "reception": reception}
        simulation = Simulation(parse_scenario({"duration_s": 1, "channel": channel}))
        next(cut_segments(simulation))
        Truth.of(simulation)
