"""The `field` model over a run: the simulated packets are a sample of a far greater load."""

import numpy as np

from hopweave.phy.header import Header
from hopweave_sim.channel.field import fading_needed, interferer_density
from hopweave_sim.channel.link import LinkBudget
from hopweave_sim.channel.reception import Chunk, Signals


def against_field(
    signals: Signals, link: LinkBudget, *, load_mbps: float, gateways_per_m2: float
) -> Chunk:
    """`load_mbps` is that of one channel. It is spread over each packet's own width."""
    packets, bursts = signals.packets, signals.bursts
    per_slot = interferer_density(load_mbps, slots=1, gateway_density=gateways_per_m2)
    fragment_mw, header_mw = (
        signals.mean_mw
        * fading_needed(
            signals.distance_m,
            is_header=is_header,
            interferers_per_m2=per_slot / Header.of(packets.word).width_slots[:, None],
            link=link,
            tx_power_dbm=packets.tx_power_dbm[:, None],
        )
        for is_header in (False, True)
    )
    needed_mw = np.concatenate([fragment_mw, header_mw], dtype=np.float32)
    return Chunk(signals, needed_mw.take(bursts.packet + len(packets) * bursts.is_header, axis=0))
