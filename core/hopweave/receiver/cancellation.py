"""A decoded packet, measured on all its bits and taken out of the look-back.

What it hid can then be found. The copy goes through the channeliser's own filter, so it cancels in
the neighbouring channels too.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.frame import FRAGMENT_BITS, HEADER_BURST_BITS, LEAD_BITS, MAX_REPLICAS
from hopweave.phy.modulator import BIT_S, Burst, add_burst
from hopweave.receiver.channeliser import REACH, prototype
from hopweave.receiver.layout import replica_bits
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import LEAK, power, signs_of, smooth
from hopweave.receiver.measurement import measure, steady_weights
from hopweave.receiver.payloads import air_bits
from hopweave.receiver.synchronisation import Lock

_WINDOW = 13


class Fitted(NamedTuple):
    """The arrays have an entry for each burst that was sent."""

    lock: Lock
    bits: Array
    """uint8 (bursts, 114), padded with zeros."""
    starts_s: Array
    frequencies_hz: Array
    gains: Array
    """complex64 (bursts, 114): the channel at each symbol."""
    snr: float

    @property
    def lengths(self) -> Array:
        return self.lock.layout.bits[self.lock.first_burst :]

    @property
    def ends_s(self) -> Array:
        return np.asarray(self.starts_s + self.lengths * BIT_S)


def fit_packet(
    lookback: Lookback, lock: Lock, payload: bytes, floor: Array, sync_word: int
) -> Fitted:
    """The floor is the noise power at each burst of the layout."""
    layout, drift_hz_s = lock.layout, lock.course.drift_hz_s
    sent = np.arange(lock.first_burst, len(layout.bits))
    bits = np.zeros((len(layout.bits), HEADER_BURST_BITS), np.uint8)
    bits[:MAX_REPLICAS] = replica_bits(layout.word, sync_word)
    bits[MAX_REPLICAS:, LEAD_BITS : LEAD_BITS + FRAGMENT_BITS] = air_bits(layout.code, payload)
    bits, lengths, floor = bits[sent], layout.bits[sent], floor[sent]
    signs = signs_of(bits) * (np.arange(HEADER_BURST_BITS) < lengths[:, None])

    starts_s, frequencies_hz = lock.starts_s[sent], lock.course.frequencies_hz[sent]
    found = measure(lookback, starts_s, frequencies_hz, drift_hz_s, signs, floor)
    course = lock.course.observe(sent, frequencies_hz + found.high_hz, found.frequency_variance)
    trust = found.trust
    times_s = starts_s - trust @ starts_s
    slope = (
        trust @ (times_s * found.late_s) / (trust @ times_s**2 + 1000 / (found.clarity.sum() + 1))
    )
    late_s = trust @ found.late_s + slope * times_s
    lock = replace(lock, start_s=lock.start_s + late_s[MAX_REPLICAS - sent[0]], course=course)

    starts_s, frequencies_hz = starts_s + late_s, course.frequencies_hz[sent]
    symbols = lookback.symbols(starts_s, frequencies_hz, lengths, drift_hz_s)
    signal, noises = found.mean_signal, np.sort(found.noise[found.noise > 0])
    noise = min(floor.mean(), noises[len(noises) // 2])
    gains = _gains(symbols, signs, floor, signal)
    return Fitted(lock, bits, starts_s, frequencies_hz, gains, float(signal / noise))


def _gains(symbols: Array, signs: Array, floor: Array, signal: float) -> Array:
    """One gain for each burst, which follows the phase noise only as far as that stands out.

    A gain that followed freely would also take away part of any burst underneath.
    """
    ideal = signs.astype(np.complex64)
    ideal.imag[:, 1:-1] = LEAK * (signs[:, 2:] - signs[:, :-2])
    inner = abs(signs)
    inner[:, 0] = 0
    inner[:, :-1] *= abs(signs[:, 1:])
    inner[:, -1] = 0
    weights = steady_weights(symbols, floor) * inner + np.float32(1e-30)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * signs * symbols).sum(axis=1) / ((weights * signs * ideal).sum(axis=1) + 1e-9)
    errors = (symbols - mean[:, None] * ideal) * inner
    variance = (weights**2 * power(errors)).sum(axis=1)
    expected = np.maximum(signal, power(mean) - 9 * variance)
    mean *= expected / (expected + variance + 1e-30)

    share = smooth(weights, _WINDOW, twice=True) + np.float32(1e-9)
    local = smooth(weights * signs * errors, _WINDOW, twice=True) / share
    seen = (weights * power(local)).sum(axis=1) + 1e-30
    by_chance = 2 * (weights * power(errors)).sum(axis=1) / (1.5 * _WINDOW)
    follow = np.maximum(1 - by_chance / seen, 0) * (seen < 0.3 * power(mean))
    return np.asarray(mean[:, None] + follow[:, None] * local, np.complex64)


@cache
def _filters() -> Array:
    """complex64 (4, taps): the channels' filters at twice their rate, where they repeat by four."""
    places = np.arange(-2 * REACH, 2 * REACH)
    return np.asarray(prototype(2) * (-1j) ** (np.arange(4)[:, None] * places % 4), np.complex64)


def cancel(lookback: Lookback, fitted: Fitted) -> None:
    rate, drift_hz_s = lookback.channels.rate, fitted.lock.course.drift_hz_s
    rows = zip(
        fitted.lengths.tolist(),
        fitted.starts_s.tolist(),
        fitted.frequencies_hz.tolist(),
        strict=True,
    )
    for row, (length, start_s, frequency_hz) in enumerate(rows):
        ends = row == 0, row == len(fitted.bits) - 1
        burst = Burst(fitted.bits[row, :length], start_s, frequency_hz, 1, drift_hz_s, 0, *ends)
        begin_s, end_s = burst.span_s
        first, count = int(begin_s * rate) - REACH, int((end_s - begin_s) * rate) + 2 * REACH + 2
        copy = np.zeros(2 * count + 4 * REACH, np.complex64)
        copy_s = (first - REACH) / rate
        add_burst(copy, 2 * rate, burst, copy_s)
        lowest = round(frequency_hz / lookback.channels.spacing_hz) - 1
        filtered = np.empty((3, count), np.complex64)
        symbol, step = (copy_s - start_s) / BIT_S - 1, 1 / (2 * rate * BIT_S)
        _shape(copy, fitted.gains[row, :length], symbol, step, _filters(), lowest, filtered)
        lookback.subtract(lowest, first, filtered)


@float_kernel
def _shape(
    copy: Array,
    gains: Array,
    symbol: float,
    step: float,
    filters: Array,
    lowest: int,
    out: Array,
) -> None:
    """Apply the gains, filter, and keep every other sample."""
    real, imag = np.empty((2, 2, len(copy) // 2), np.float32)
    for n in range(len(copy)):
        value = copy[n] * gains[min(max(int(symbol + n * step + 0.5), 0), len(gains) - 1)]
        real[n & 1, n >> 1], imag[n & 1, n >> 1] = value.real, value.imag
    total_real, total_imag = np.empty((2, out.shape[1]), np.float32)
    for row in range(len(out)):
        total_real[:], total_imag[:] = 0, 0
        for tap in range(filters.shape[1]):
            a, b = filters[(lowest + row) % 4, tap].real, filters[(lowest + row) % 4, tap].imag
            if abs(a) + abs(b) > 1e-9:
                x, y = real[tap & 1, tap >> 1 :], imag[tap & 1, tap >> 1 :]
                for n in range(out.shape[1]):
                    total_real[n] += a * x[n] - b * y[n]
                    total_imag[n] += a * y[n] + b * x[n]
        for n in range(out.shape[1]):
            out[row, n] = complex(total_real[n], total_imag[n])
