"""The last seconds of every channel, from which any burst can be cut."""

import math
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.modulator import BIT_S
from hopweave.receiver.channeliser import Channels
from hopweave.receiver.matched_filter import TAPS, matched_filter, samples_needed, to_symbols

LONGEST_PACKET_S = 14.5
_TILE = 16


class _Kept(NamedTuple):
    channel: int
    first: int
    samples: Array


class Lookback:
    """A ring of channel samples. What is not in it reads as zero, unless it was kept."""

    def __init__(self, channels: Channels, duration_s: float) -> None:
        self.channels = channels
        # An odd number of cache lines to a row, so that rows do not evict each other.
        self.capacity = math.ceil(duration_s * channels.rate / _TILE) * _TILE + _TILE // 2
        self.end = 0
        self._ring = np.zeros((channels.count, self.capacity), np.complex64)
        self._kept: list[_Kept] = []

    @property
    def oldest(self) -> int:
        return max(self.end - self.capacity, 0)

    @property
    def oldest_s(self) -> float:
        return self.oldest / self.channels.rate

    @property
    def end_s(self) -> float:
        return self.end / self.channels.rate

    def append(self, samples: Array) -> None:
        """Complex64 (times, channels), as the channeliser gives them."""
        while len(samples):
            at = self.end % self.capacity
            count = min(len(samples), self.capacity - at)
            _transpose(samples[:count], self._ring, at)
            samples, self.end = samples[count:], self.end + count
        horizon = self.oldest - LONGEST_PACKET_S * self.channels.rate
        self._kept = [kept for kept in self._kept if kept.first > horizon]

    def keep(self, start_s: float, duration_s: float, frequency_hz: float) -> None:
        """Hold on to one burst after the ring has moved past it."""
        rate = self.channels.rate
        first, length = int(start_s * rate) - 2 * TAPS, int(duration_s * rate) + 4 * TAPS
        below = math.floor(frequency_hz / self.channels.spacing_hz)
        both = np.array([below, below + 1]) % self.channels.count
        for channel, row in zip(both, self.read(both, np.full(2, first), length), strict=True):
            self._kept.append(_Kept(channel, first, row))

    def read(self, channels: Array, firsts: Array, length: int) -> Array:
        """Complex64 (rows, length), from sample `firsts[row]` of `channels[row]`."""
        out = np.empty((len(channels), length), np.complex64)
        _read(self._ring, self.oldest, self.end, channels % len(self._ring), firsts, out)
        for kept in self._kept if self._kept and (firsts < self.oldest).any() else ():
            for row in np.flatnonzero((channels == kept.channel) & (firsts < self.oldest)):
                shift = kept.first - firsts[row]
                begin, end = max(shift, 0), min(shift + len(kept.samples), length)
                if begin < end:
                    out[row, begin:end] = kept.samples[begin - shift : end - shift]
        return out

    def subtract(self, channel: int, first: int, samples: Array) -> None:
        """Complex64 (channels, samples), from this channel upwards and this sample onwards."""
        _subtract(self._ring, self.oldest, self.end, channel, first, samples)

    def filtered(
        self, first_s: Array, frequencies_hz: Array, step_s: float, counts: Array
    ) -> Array:
        """The matched filter's output, complex64 (rows, most), at `first_s + i * step_s`."""
        rate = self.channels.rate
        firsts = np.floor(first_s * rate).astype(np.int64) - TAPS // 2
        length = samples_needed(rate, step_s, int(counts.max(initial=0)))
        samples = self.read(self.channels.nearest(frequencies_hz), firsts, length)
        return matched_filter(
            samples, rate, first_s - firsts / rate, frequencies_hz, step_s, counts
        )

    def symbols(
        self, starts_s: Array, frequencies_hz: Array, bits: Array, drift_hz_s: float = 0
    ) -> Array:
        """The symbols of bursts of so many bits: complex64 (bursts, most bits), zero-padded."""
        filtered = self.filtered(starts_s + BIT_S, frequencies_hz, BIT_S, bits)
        return to_symbols(filtered, frequencies_hz, bits, drift_hz_s)


@kernel
def _transpose(samples: Array, ring: Array, at: int) -> None:
    for first in range(0, len(samples), _TILE):
        tile = samples[first : first + _TILE]
        for channel in range(len(ring)):
            row = ring[channel, at + first :]
            for n in range(len(tile)):
                row[n] = tile[n, channel]


@kernel
def _read(ring: Array, oldest: int, end: int, channels: Array, firsts: Array, out: Array) -> None:
    capacity = ring.shape[1]
    for row in range(len(out)):
        first = firsts[row]
        at, stop = max(first, oldest), min(first + out.shape[1], end)
        if stop - at < out.shape[1]:
            out[row] = 0
        while at < stop:
            source = ring[channels[row], at % capacity :][: stop - at]
            target = out[row, at - first :]
            for n in range(len(source)):
                target[n] = source[n]
            at += len(source)


@kernel
def _subtract(ring: Array, oldest: int, end: int, channel: int, first: int, samples: Array) -> None:
    capacity = ring.shape[1]
    for row in range(len(samples)):
        at, stop = max(first, oldest), min(first + samples.shape[1], end)
        while at < stop:
            target = ring[(channel + row) % len(ring), at % capacity :][: stop - at]
            source = samples[row, at - first :]
            for n in range(len(target)):
                target[n] -= source[n]
            at += len(target)
