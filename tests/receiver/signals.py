"""Test signals, from a plain modulator that shares no code with the product's."""

import numpy as np

from hopweave.phy.frame import CodingRate
from hopweave.phy.packet import encode_packet
from hopweave.receiver.stream import Receiver, receive

BIT_S = 2.048e-3
RATE = 62_500.0
"""It covers the narrowest channel, and keeps the tests quick."""


def packet_of(payload, coding_rate="1/3", replicas=3, hop_id=7, width_slots=80, grid_step=8):
    return encode_packet(
        payload,
        coding_rate=CodingRate.parse(coding_rate),
        width_slots=width_slots,
        grid_step=grid_step,
        replicas=replicas,
        hop_id=hop_id,
        grid_offset=0,
    )


def plain_waveform(packet, rate=RATE, *, offset_hz=0.0, sync_word=0x2C0F7995, bt=1.0, index=0.5):
    """From the plain carrier to the cut in the last bit, at unit amplitude."""
    bursts = [burst.copy() for burst in packet.bursts]
    for burst in bursts:
        if len(burst) == 114:
            burst[42:74] = [int(bit) for bit in f"{sync_word:032b}"]
    bits, firsts = np.concatenate(bursts), np.cumsum([0, *map(len, bursts)])[:-1]
    fine = np.concatenate([np.zeros(4 * 64), np.repeat(2.0 * np.append(bits, 0) - 1, 64)])
    gaussian = np.exp(-2 * (np.pi * bt * np.arange(-128, 129) / 64) ** 2 / np.log(2))
    phase = np.pi * index * np.cumsum(np.convolve(fine, gaussian / gaussian.sum(), "same")) / 64
    places = np.arange(-5.75e-3, (len(bits) - 0.45) * BIT_S, 1 / rate) / BIT_S
    number = np.maximum(np.searchsorted(firsts + 0.63, places) - 1, 0)
    frequencies_hz = np.array(packet.slots)[number] / BIT_S + offset_hz
    angles = np.interp(places, np.arange(1, len(fine) + 1) / 64 - 4, phase) + 2.4 * number
    on = (number == 0) | (places - firsts[number] > 0.71)
    on &= np.append(firsts[1:], np.inf)[number] + 0.55 > places
    return (on * np.exp(1j * (angles + 2 * np.pi * frequencies_hz * places * BIT_S))).astype("c8")


def noise(count, seed=0):
    values = np.random.default_rng(seed).standard_normal(2 * count, np.float32)
    return (values * np.float32(0.5**0.5)).view(np.complex64)


def at_snr(waveform, snr_db, rate=RATE):
    """Scaled for noise of unit power."""
    return waveform * np.float32(np.sqrt(10 ** (snr_db / 10) / BIT_S / rate))


def in_noise(waveform, snr_db, rate=RATE, seed=0, margin_s=0.1):
    samples = np.pad(at_snr(waveform, snr_db, rate), round(margin_s * rate))
    return samples + noise(len(samples), seed)


def drifting(samples, drift_hz_s, rate=RATE):
    return samples * np.exp(1j * np.pi * drift_hz_s * (np.arange(len(samples)) / rate) ** 2)


def packets_in(samples, rate=RATE, **options):
    return list(receive([samples], Receiver(rate, **options)))


def payloads_in(samples, rate=RATE, **options):
    return [packet.payload for packet in packets_in(samples, rate, **options)]
