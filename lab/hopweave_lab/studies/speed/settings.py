"""How long and how often to measure, and how repeats become figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

from hopweave.policy import HOLD_MS
from hopweave_controller.index import MAX_REMEMBERED
from hopweave_controller.timing import SHORTEST_MEMORY_MS

Figures = dict[str, Any]

FACTOR = 10
"""How many times the packets in flight are multiplied, to see what that costs."""
ENDLESS_HOLD_MS = 600_000
"""For a controller that must give up on no packet, however slowly it is played."""
PATIENCE_S = 30
"""How long a service may stay silent before the benchmark fails."""


class NetworkSize(NamedTuple):
    gateways: int
    offered_per_s: float
    controllers: int = 1


@dataclass(frozen=True, kw_only=True)
class BenchSettings:
    repeats: int = 5
    window_s: float = 2.0
    """The length of one repeat of a controller's figure."""
    ramp_s: float = 6.0
    """For the rate to find its level, and the air to fill."""
    settling_s: float = HOLD_MS / 1000 + 5
    """The same, and for undecodable packets to expire as fast as they come."""
    steady_s: float = SHORTEST_MEMORY_MS / 1000 + 5
    steady_packets: int = MAX_REMEMBERED * 11 // 10
    """After both, a controller forgets packets as fast as they come."""
    networks: tuple[NetworkSize, ...] = (
        *(NetworkSize(gateways, gateways) for gateways in (256, 512, 1008)),
        NetworkSize(128, 1008),
        NetworkSize(1008, 1008, 2),
    )
    recorded_packets: int = 2000
    decoded_packets: int = 4096
    tracked_packets: int = 16_000
    gateway_fill_s: int = 45
    """The air time that fills a gateway's look-back buffer and its memory of orders."""
    channel_s: float = 1800
    """The air time that the explicit channel is given."""


QUICK = BenchSettings(
    repeats=1,
    window_s=0.7,
    ramp_s=2.0,
    settling_s=3.0,
    steady_s=2.5,
    steady_packets=0,
    networks=(NetworkSize(48, 200, 2),),
    recorded_packets=300,
    decoded_packets=512,
    tracked_packets=1600,
    gateway_fill_s=4,
    channel_s=20,
)


def medians(repeats: Sequence[Mapping[str, float]]) -> Figures:
    """The median of each figure, and under `samples` its value in every repeat."""
    samples = {name: [repeat[name] for repeat in repeats] for name in repeats[0]}
    return {name: median(values) for name, values in samples.items()} | {"samples": samples}


def ratio(figure: float, baseline: float | None) -> float | None:
    return figure / baseline if baseline else None
