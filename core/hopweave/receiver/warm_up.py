"""One packet through every stage, so that nothing is compiled while samples are waiting."""

import numpy as np

from hopweave.phy.frame import CodingRate
from hopweave.phy.modulator import add_burst, packet_bursts
from hopweave.phy.packet import encode_packet
from hopweave.receiver.stream import Receiver

_RATE = 48e3


def compile_kernels() -> None:
    shape = {"width_slots": 80, "grid_step": 8, "replicas": 2, "hop_id": 0, "grid_offset": 0}
    packet = encode_packet(b"warm", coding_rate=CodingRate.CR_2_3, **shape)
    noise = np.random.default_rng(0).standard_normal(int(2 * _RATE), np.float32)
    samples = noise.view(np.complex64)
    for burst in packet_bursts(packet, start_s=0.5, centre_hz=0, gains=[1] * len(packet.bursts)):
        add_burst(samples, _RATE, burst)
    Receiver(_RATE, lookback_s=0).push(samples)
