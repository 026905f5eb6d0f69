"""The benchmarks' traffic: the paper's DR5 packets, over the eight channels of US915."""

from dataclasses import dataclass

import numpy as np

from hopweave.phy.data_rates import data_rate
from hopweave.phy.payload import PayloadCode, payload_code
from hopweave.wire.forwarding import Orders
from hopweave_sim.scenario.loading import parse_scenario
from hopweave_sim.simulation import Simulation

DATA_RATE = data_rate("US915/DR5")
PAYLOAD_BYTES = 58
CHANNELS = 8


def packet_code() -> PayloadCode:
    return payload_code(PAYLOAD_BYTES, DATA_RATE.coding_rate)


def simulate(
    *, gateways: int, packets_per_s: float, duration_s: float, channel_load_mbps: float
) -> Simulation:
    """`channel_load_mbps` is the interference on each channel. Without any, all is heard."""
    table = {
        "seed": 1,
        "duration_s": duration_s,
        "gateways": {"layout": "poisson", "count": gateways, "area_km2": gateways},
        "traffic": {
            "data_rate": DATA_RATE.name,
            "payload_bytes": PAYLOAD_BYTES,
            "packets_per_s": packets_per_s,
            "channels": CHANNELS,
        },
        "channel": {"model": "field", "load_mbps": channel_load_mbps * CHANNELS},
    }
    return Simulation(parse_scenario(table))


@dataclass(frozen=True)
class Sent:
    """What the devices sent, in order of time. `packets.packet` is the row."""

    packets: Orders
    payloads: list[bytes]

    @classmethod
    def of(cls, simulation: Simulation, epoch_us: int) -> "Sent":
        parts, payloads = [], list[bytes]()
        for chunk in simulation.chunks():
            sent = chunk.packets
            rows = np.arange(len(sent)) + len(payloads)
            start_us = sent.payload_start_us + epoch_us
            parts.append(Orders(rows, sent.channel_hz, sent.word, sent.grid_offset, start_us))
            payloads += simulation.payloads(sent)
        return cls(Orders.concatenate(parts), payloads)
