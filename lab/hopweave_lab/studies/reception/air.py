"""Samples with known packets in white noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import frame
from hopweave.phy.data_rates import data_rate
from hopweave.phy.header import hop_id_count
from hopweave.phy.modulator import Burst, add_burst, packet_bursts
from hopweave.phy.packet import encode_packet

NOISE_AMPLITUDE = 0.01
_BLOCK = 1 << 18


@dataclass(frozen=True)
class Traffic:
    data_rate: str
    packets: int
    snr_db: tuple[float, float]
    """Each packet's Es/N0 is drawn evenly from this range."""
    duration_s: float | None = None
    """The packets fall at random within so long. Without it, they follow one another."""
    sample_rate: float = 250e3
    payload_bytes: int = 16
    carrier_hz: float = 868.1e6
    error_ppm: float = 10
    drift_hz_s: float = 15


@dataclass(frozen=True)
class Air:
    sample_rate: float
    duration_s: float
    payloads: list[bytes]
    bursts: list[list[Burst]]
    """Those of each packet."""
    seed: int

    def blocks(self) -> Iterator[Array]:
        random = np.random.default_rng([self.seed, 1])
        bursts = [burst for packet in self.bursts for burst in packet]
        begins_s, ends_s = np.array([burst.span_s for burst in bursts]).reshape(-1, 2).T
        total = round(self.duration_s * self.sample_rate)
        for first in range(0, total, _BLOCK):
            noise = random.standard_normal(2 * min(_BLOCK, total - first), np.float32)
            block = (noise * np.float32(NOISE_AMPLITUDE / np.sqrt(2))).view(np.complex64)
            first_s, last_s = first / self.sample_rate, (first + len(block)) / self.sample_rate
            for row in np.flatnonzero((begins_s < last_s) & (ends_s > first_s)):
                add_burst(block, self.sample_rate, bursts[row], first_s)
            yield block


def amplitude(snr_db: float, sample_rate: float) -> float:
    """That of a signal with this Es/N0."""
    return float(NOISE_AMPLITUDE * np.sqrt(10 ** (snr_db / 10) * frame.SLOT_HZ / sample_rate))


def make_air(traffic: Traffic, seed: int) -> Air:
    random, rate = np.random.default_rng([seed, 0]), data_rate(traffic.data_rate)
    before_s = rate.replicas * frame.HEADER_US / 1e6 + 0.01
    after_s = int(frame.payload_us(traffic.payload_bytes, rate.coding_rate)) / 1e6
    turn_s = before_s + after_s + 0.2
    duration_s = traffic.duration_s or traffic.packets * turn_s
    payloads, bursts = [], []
    for number in range(traffic.packets):
        payloads.append(random.bytes(traffic.payload_bytes))
        packet = encode_packet(
            payloads[-1],
            coding_rate=rate.coding_rate,
            width_slots=rate.width_slots,
            grid_step=rate.grid_step,
            replicas=rate.replicas,
            hop_id=int(random.integers(hop_id_count(rate.width_slots, rate.grid_step))),
            grid_offset=int(random.integers(-rate.grid_step // 2, rate.grid_step // 2)),
        )
        if traffic.duration_s:
            start_s = random.uniform(before_s, duration_s - after_s)
        else:
            start_s = number * turn_s + before_s + random.uniform(0, 0.2)
        error = random.uniform(-1, 1) * traffic.error_ppm * 1e-6
        level = amplitude(random.uniform(*traffic.snr_db), traffic.sample_rate)
        bursts.append(
            packet_bursts(
                packet,
                start_s=start_s,
                centre_hz=error * traffic.carrier_hz,
                gains=level * np.exp(2j * np.pi * random.random(len(packet.bursts))),
                drift_hz_s=random.uniform(-1, 1) * traffic.drift_hz_s,
                stretch=error,
            )
        )
    return Air(traffic.sample_rate, duration_s, payloads, bursts, seed)
