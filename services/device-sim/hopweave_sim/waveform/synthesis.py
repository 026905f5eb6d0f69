"""Each gateway's samples: every burst at its faded level, by that gateway's clock, in its noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import SLOT_HZ, CodingRate
from hopweave.phy.header import Header
from hopweave.phy.modulator import PREAMBLE_S, Burst, add_burst, packet_bursts
from hopweave.phy.packet import encode_packet
from hopweave_sim.channel.link import NOISE_BANDWIDTH_HZ, from_db
from hopweave_sim.channel.reception import Chunk
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.simulation import Simulation
from hopweave_sim.waveform.band import Band

NOISE_AMPLITUDE = 1 / 60
"""Of full scale. Eight bits then cost 0.2 dB, and clip 35 dB over the noise in the whole band."""

_NEGLIGIBLE_SNR = 1e-3
_NOISE_PIECE = 1 << 13


class _Arrival(NamedTuple):
    burst: Burst
    """In true time, at its frequency on the air."""
    gains: Array
    """At each gateway."""
    errors_s: Array
    """Of each gateway's clock."""


class Synthesiser:
    """Sample n is at n / sample_rate after the run's epoch, by each gateway's own clock."""

    def __init__(self, simulation: Simulation, band: Band, from_s: float = 0) -> None:
        self._simulation, self._band = simulation, band
        self._slack_s = simulation.clocks.worst_error_us(round(simulation.end_s * 1e6)) / 1e6
        self._slack_s += 2 * PREAMBLE_S
        noise_mw = from_db(simulation.link.noise_floor_dbm) * band.sample_rate / NOISE_BANDWIDTH_HZ
        self._scale = NOISE_AMPLITUDE / np.sqrt(noise_mw)
        self._least_gain = NOISE_AMPLITUDE * np.sqrt(_NEGLIGIBLE_SNR * SLOT_HZ / band.sample_rate)
        chunks = simulation.chunks(max(round((from_s - self._slack_s) * 1e6), 0))
        self._packets = (packet for chunk in chunks for packet in self._arrivals(chunk))
        self._next = next(self._packets, None)
        self._on_air: list[_Arrival] = []

    def render(self, first: int, count: int) -> Iterator[Array]:
        """One block for each gateway. Calls must go forward in time."""
        rate, clocks = self._band.sample_rate, self._simulation.clocks
        first_s, last_s = first / rate, (first + count) / rate
        while self._next and self._next[0].burst.start_s < last_s + self._slack_s:
            self._on_air += self._next
            self._next = next(self._packets, None)
        self._on_air = [a for a in self._on_air if a.burst.span_s[1] > first_s - self._slack_s]
        due = [a for a in self._on_air if a.burst.start_s < last_s + self._slack_s]
        for gateway in range(len(self._simulation.gateways)):
            samples = self._noise(gateway, first, count)
            reads_high = 1 + clocks.carrier_error_ppm[gateway] / 1e6
            for burst, gains, errors_s in due:
                if abs(gains[gateway]) > self._least_gain:
                    heard = burst._replace(
                        start_s=burst.start_s + errors_s[gateway],
                        frequency_hz=burst.frequency_hz * reads_high - self._band.centre_hz,
                        gain=gains[gateway],
                        stretch=burst.stretch - clocks.drift_ppm[gateway] / 1e6,
                    )
                    add_burst(samples, rate, heard, first_s)
            yield samples

    def _noise(self, gateway: int, first: int, count: int) -> Array:
        """It depends on the samples' numbers alone, so a live run hears what a recording holds."""
        pieces = range(first // _NOISE_PIECE, (first + count - 1) // _NOISE_PIECE + 1)
        values = np.empty((len(pieces), 2 * _NOISE_PIECE), np.float32)
        for row, piece in zip(values, pieces, strict=True):
            name = gateway << 48 | piece % (1 << 48)
            random = generator(self._simulation.scenario.seed, Stream.NOISE, name)
            random.standard_normal(dtype=np.float32, out=row)
        values *= NOISE_AMPLITUDE / np.sqrt(2)
        return values.view(np.complex64).ravel()[first % _NOISE_PIECE :][:count]

    def _arrivals(self, chunk: Chunk) -> Iterator[list[_Arrival]]:
        simulation, packets = self._simulation, chunk.packets
        power_mw = chunk.signals.power_mw
        turns = generator(simulation.scenario.seed, Stream.PHASES, packets.index)
        gains = self._scale * np.sqrt(power_mw) * np.exp(2j * np.pi * turns.random(power_mw.shape))
        starts_us = packets.payload_start_us
        for row, payload in enumerate(simulation.payloads(packets)):
            header = Header.of(packets.word[row])
            packet = encode_packet(
                payload,
                coding_rate=CodingRate(int(header.coding_rate)),
                width_slots=int(header.width_slots),
                grid_step=int(header.grid_step),
                replicas=int(packets.replicas[row]),
                hop_id=int(header.hop_id),
                grid_offset=int(packets.grid_offset[row]),
            )
            error = 0 if packets.carrier_error_ppm is None else packets.carrier_error_ppm[row] / 1e6
            drift_hz_s = 0 if packets.drift_hz_per_s is None else packets.drift_hz_per_s[row]
            drifted_hz = -drift_hz_s * packet.offsets_us[0] / 1e6
            bursts = packet_bursts(
                packet,
                start_s=starts_us[row] / 1e6,
                centre_hz=packets.channel_hz[row] * (1 + error) + drifted_hz,
                gains=np.ones(len(packet.bursts)),
                drift_hz_s=drift_hz_s,
                stretch=error,
                sync_word=int(simulation.scenario.channel.sync_word, 16),
            )
            yield [
                _Arrival(burst, gain, simulation.clocks.errors_us(round(burst.start_s * 1e6)) / 1e6)
                for burst, gain in zip(bursts, gains[chunk.bursts.first[row] :], strict=False)
            ]
