"""A polyphase filter bank: the band, as channels about 2 kHz apart at about 4 kS/s each.

The channels overlap by half, so any burst lies whole in the flat part of the nearest one. They are
filtered and decimated but not mixed down: a tone at f hertz is exp(2πjft) in its channel too.
"""

import math
from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.errors import HopweaveError
from hopweave.phy.modulator import BIT_S

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 16e3, 64e6
REACH = 8
"""The filter's half length, in channel samples."""

_KAISER_BETA = 6.2
_SAMPLES_PER_BIT = 8
# So many values at a time stay in the processor's cache between the filter and the FFT.
_BATCH = 1 << 16


@dataclass(frozen=True)
class Channels:
    sample_rate: float
    decimation: int

    @classmethod
    def for_rate(cls, sample_rate: float) -> "Channels":
        """The channels' own rate is left a little off, so that no input needs resampling."""
        if not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE:
            raise HopweaveError(
                f"the sample rate must be from {MIN_SAMPLE_RATE:,.0f} to {MAX_SAMPLE_RATE:,.0f} "
                f"samples a second, not {sample_rate:g}"
            )
        most = math.floor(sample_rate * BIT_S / _SAMPLES_PER_BIT + 1e-3)
        return cls(sample_rate, fast_length(most))

    @property
    def count(self) -> int:
        return 2 * self.decimation

    @property
    def rate(self) -> float:
        return self.sample_rate / self.decimation

    @property
    def spacing_hz(self) -> float:
        return self.rate / 2

    def nearest(self, frequencies_hz: Array) -> Array:
        return np.asarray(np.rint(frequencies_hz / self.spacing_hz).astype(np.int64) % self.count)


def fast_length(most: int) -> int:
    """The largest number up to this with no prime factor over 7."""
    return next(length for length in range(most, 0, -1) if 210**32 % length == 0)


def prototype(decimation: int) -> Array:
    """The low-pass filter, with unit gain. Tap `REACH * decimation` is its middle."""
    times = np.arange(-REACH * decimation, REACH * decimation) / decimation
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (times / REACH) ** 2)) / np.i0(_KAISER_BETA)
    return np.asarray(np.sinc(times) * window / decimation, np.float32)


class Channeliser:
    """Output sample n is centred on input sample n * decimation."""

    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._taps = np.repeat(prototype(channels.decimation) * channels.count, 2)
        self._held = np.zeros(REACH * channels.decimation, np.complex64)

    def push(self, samples: Array) -> Array:
        """Samples of any number to complex64 (times, channels)."""
        step, count = self._channels.decimation, self._channels.count
        samples = np.concatenate([self._held, samples], dtype=np.complex64)
        out = np.empty((max(len(samples) // step - 2 * REACH + 1, 0), count), np.complex64)
        rows = max(_BATCH // count, 1)
        for first in range(0, len(out), rows):
            part: Array = out[first : first + rows]
            _fold(samples[first * step :].view(np.float32), self._taps, part.view(np.float32))
            np.fft.fft(part, out=part, norm="forward")
        self._held = samples[len(out) * step :].copy()
        return out


@float_kernel
def _fold(samples: Array, taps: Array, out: Array) -> None:
    width = out.shape[1]
    for row in range(len(out)):
        window, folded = samples[row * width // 2 :], out[row]
        for place in range(width):
            total = np.float32(0)
            for branch in range(REACH):
                at = np.uint64(branch * width + place)
                total += window[at] * taps[at]
            folded[place] = total
