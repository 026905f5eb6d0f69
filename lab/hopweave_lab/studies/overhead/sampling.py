"""A look ahead at the traffic: how long to run it, and how busy it would keep `literal`."""

import math

from hopweave.policy import KEEPALIVE_S
from hopweave_lab.traffic.backhaul.steady import WARM_UP
from hopweave_sim.simulation import Simulation

ENOUGH_PACKETS = 100
SHORTEST_S, LONGEST_S = 8, 30
_SHORTEST_MONTH_S = 24
_MOST_KEEPALIVES, _IDLE_KEEPALIVES = 3, 2


def run_length_s(simulation: Simulation) -> float:
    """Long enough for `ENOUGH_PACKETS`, within limits, and never longer than the scenario."""
    limit_s, missing = min(LONGEST_S, simulation.duration_s), ENOUGH_PACKETS
    for chunk in simulation.chunks():
        packets = chunk.packets
        if len(packets) >= missing:
            enough_s = math.ceil(packets.start_us[missing - 1] / 1e6)
            return float(min(max(enough_s, SHORTEST_S), limit_s))
        if packets.until_us >= limit_s * 1e6:
            break
        missing -= len(packets)
    return float(limit_s)


def month_length_s(simulation: Simulation) -> float:
    """Long enough to be scaled to a month.

    The part after the warm-up holds `ENOUGH_PACKETS` if it can. In light traffic it is a whole
    number of keep-alives, so that it has its share of pings wherever they fall.
    """
    packets_per_s = simulation.scenario.traffic.packets_per_s
    per_keepalive = packets_per_s * KEEPALIVE_S
    if packets_per_s >= len(simulation.gateways) / 2 and per_keepalive > 2 * ENOUGH_PACKETS:
        filled_s = (simulation.end_s - simulation.duration_s) / WARM_UP
        enough_s = ENOUGH_PACKETS / packets_per_s / (1 - WARM_UP)
        return float(math.ceil(max(_SHORTEST_MONTH_S, filled_s, enough_s)))
    keepalives = min(math.ceil(ENOUGH_PACKETS / per_keepalive), _MOST_KEEPALIVES)
    if per_keepalive < 0.01:
        keepalives = _IDLE_KEEPALIVES
    return keepalives * KEEPALIVE_S / (1 - WARM_UP)


def packets_sent(simulation: Simulation) -> int:
    return sum(len(chunk.packets) for chunk in simulation.chunks())


def literal_messages_per_s(simulation: Simulation, duration_s: float) -> float:
    """At most: one for each burst that a gateway hears, and an order to every gateway."""
    messages = 0
    for chunk in simulation.chunks():
        within = chunk.packets.start_us < duration_s * 1e6
        messages += int(chunk.heard[within[chunk.bursts.packet]].sum())
        messages += int(within.sum()) * len(simulation.gateways)
        if chunk.packets.until_us >= duration_s * 1e6:
            break
    return messages / duration_s
