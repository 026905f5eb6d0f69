"""GMSK as a linear modulation.

With BT = 1 the signal is very nearly a train of one pulse, centred on the boundaries between bits
(Laurent's first). Filter with that pulse, and turn boundary k back by k quarter turns. What is left
is the *symbol* g * (c[k] + j * LEAK * (c[k + 1] - c[k - 1])) plus noise, for a complex gain g. The
*signs* c are ±1, and change at each zero bit. The symbols' |g|² over their noise power is Es/N0.

A burst of n bits has symbols for boundaries 1 to n. Boundary 0 belongs to the hop before.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.modulator import BIT_S, phase_step

LEAK = 0.34
SYMBOL_POWER = 1 + 2 * LEAK**2
"""The mean of a symbol's squared magnitude, for unit gain."""
SQUARE_MEAN = 1 - 2 * LEAK**2
"""The mean of a symbol's square, for unit gain."""
TAPS = 24

_PHASES = 64
_BLOCK = 16


@cache
def _pulses(rate: float) -> Array:
    """float32 (phases, taps): the pulse, centred on tap `TAPS / 2 - 1 + phase / _PHASES`."""
    places = np.arange(TAPS) - (TAPS // 2 - 1) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
    times = places / (rate * BIT_S)
    pulse = np.sin(np.pi / 2 * phase_step(times + 0.5)) * np.cos(
        np.pi / 2 * phase_step(times - 0.5)
    )
    return np.asarray(pulse / (pulse**2).sum(axis=1, keepdims=True), np.float32)


def samples_needed(rate: float, step_s: float, count: int) -> int:
    return -(-(math.ceil(rate * step_s * count) + TAPS + 2) // _BLOCK) * _BLOCK


def matched_filter(
    samples: Array, rate: float, first_s: Array, frequencies_hz: Array, step_s: float, counts: Array
) -> Array:
    """Complex64 (rows, samples) to so many outputs for each row, at `first_s + i * step_s`.

    Shorter rows are padded with zeros. The phase of the carrier is counted from `first_s`, which
    must leave room for half the taps.
    """
    places = first_s * rate - (TAPS // 2 - 1)
    if not len(samples) == len(first_s) == len(frequencies_hz) == len(counts):
        raise ValueError("expected a time, a frequency and a count for each row")
    out = np.zeros((len(samples), counts.max(initial=0)), np.complex64)
    if not _filter(
        samples, _pulses(rate), places, frequencies_hz / rate, step_s * rate, counts, out
    ):
        raise ValueError("the filter would run off the samples")
    return out


@float_kernel
def _filter(
    samples: Array,
    pulses: Array,
    places: Array,
    turns: Array,
    step: float,
    counts: Array,
    out: Array,
) -> bool:
    real, imag = np.empty(samples.shape[1], np.float32), np.empty(samples.shape[1], np.float32)
    mixer = np.empty(samples.shape[1], np.complex64)
    for row in range(len(samples)):
        length = int(places[row] + step * counts[row]) + TAPS
        if not (places[row] >= 0 and TAPS <= length <= samples.shape[1]):
            return False
        angle = -2 * np.pi * (turns[row] - np.rint(turns[row]))
        offset = 2 * np.pi * (turns[row] * (places[row] + TAPS // 2 - 1) % 1)
        value, turn = complex(np.cos(offset), np.sin(offset)), complex(np.cos(angle), np.sin(angle))
        mixer[0], done = value, 1
        while done < length:
            source, target, by = (
                mixer[:done],
                mixer[done : min(2 * done, length)],
                np.complex64(turn),
            )
            for n in range(len(target)):
                target[n] = source[n] * by
            turn, done = turn * turn, 2 * done
        for n in range(length):
            mixed = samples[row, n] * mixer[n]
            real[n], imag[n] = mixed.real, mixed.imag
        for i in range(counts[row]):
            place = np.uint64((places[row] + i * step) * _PHASES)
            first, phase = place // np.uint64(_PHASES), place % np.uint64(_PHASES)
            a, b = np.float32(0), np.float32(0)
            for tap in range(np.uint64(pulses.shape[1])):
                a += real[first + tap] * pulses[phase, tap]
                b += imag[first + tap] * pulses[phase, tap]
            out[row, i] = complex(a, b)
    return True


def to_symbols(filtered: Array, frequencies_hz: Array, bits: Array, drift_hz_s: float) -> Array:
    """Turn the filter's output at boundaries 1, 2... into symbols, in place.

    The frequencies are those at the bursts' middles. The phase is that of `phy.modulator`.
    """
    if not len(filtered) == len(frequencies_hz) == len(bits):
        raise ValueError("expected a frequency and a length for each burst")
    _turn_back(filtered, frequencies_hz * BIT_S, bits, float(drift_hz_s) * BIT_S**2)
    return filtered


@float_kernel
def _turn_back(filtered: Array, turns: Array, bits: Array, drift: float) -> None:
    chirp = np.exp(-2j * np.pi * drift)
    for row in range(len(filtered)):
        from_middle = 1 - bits[row] / 2
        value = np.exp(-2j * np.pi * (turns[row] % 1 + 0.25 + drift / 2 * from_middle**2))
        turn = np.exp(-2j * np.pi * (0.25 + drift * (from_middle + 0.5)))
        for k in range(min(bits[row], filtered.shape[1])):
            filtered[row, k] *= value
            value, turn = value * turn, turn * chirp


def phasors(turns: Array) -> Array:
    """exp(2πj * turns) as complex64, many times faster than NumPy's complex exponential."""
    angles = (2 * np.pi * turns).astype(np.float32)
    out = np.empty(angles.shape, np.complex64)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out


def signs_of(bits: Array) -> Array:
    """Bits (..., n) to the signs at boundaries 1 to n, float32 (..., n)."""
    return np.cumprod(2 * bits.astype(np.float32) - 1, axis=-1)


@cache
def _averager(length: int, window: int, twice: bool, dtype: np.dtype[Any]) -> Array:
    places = np.arange(length)
    near = abs(places[:, None] - places) <= window // 2
    once = near / near.sum(axis=0)
    return np.asarray(once @ once if twice else once, dtype)


def smooth(values: Array, window: int, *, twice: bool = False) -> Array:
    """The moving average along the last axis."""
    return np.asarray(values @ _averager(values.shape[-1], window, twice, values.dtype))


def power(values: Array) -> Array:
    return np.asarray(values.real**2 + values.imag**2)
