"""A look ahead at the traffic: how long to run it, and how busy it would keep `literal`."""

import math

from hopweave_sim.simulation import Simulation

ENOUGH_PACKETS = 100
SHORTEST_S, LONGEST_S = 8, 30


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
