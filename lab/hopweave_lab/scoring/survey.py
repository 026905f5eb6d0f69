"""Score a run as it streams by, keeping only totals."""

from collections.abc import Callable

from hopweave_lab.scoring.coverage import Coverage
from hopweave_lab.scoring.decodability import Tally, judge
from hopweave_sim.simulation import Simulation


def survey(
    simulation: Simulation, on_progress: Callable[[float], None] = lambda _: None
) -> tuple[Tally, Coverage]:
    """`on_progress` is told the share of the run that is done."""
    tally, coverage = Tally(), Coverage.over(simulation.gateways.ground.outline_m)
    for chunk in simulation.chunks():
        packets, judged = chunk.packets, judge(chunk, simulation.payloads)
        tally.add(judged)
        coverage.add(
            packets.x_m,
            packets.y_m,
            pooled=judged.ideal,
            any_gateway=judged.alone,
        )
        on_progress(packets.until_us / 1e6 / simulation.duration_s)
    return tally, coverage
