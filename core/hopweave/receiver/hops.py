"""A locked packet's fragments, followed in frequency and weighed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import FRAGMENT_BITS, LEAD_BITS, MAX_REPLICAS
from hopweave.phy.modulator import BIT_S
from hopweave.receiver.demodulation import (
    Evidence,
    burst_powers,
    local_noise,
    square_weights,
    weigh_fragments,
)
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import SYMBOL_POWER, power
from hopweave.receiver.synchronisation import Lock
from hopweave.receiver.tracking import follow_fragments

_SYMBOLS = LEAD_BITS + FRAGMENT_BITS
_LAST_SYMBOL = 0.2
"""The share of the packet's last pulse that is sent before the power goes."""
_WEAKEST, _VISIBLE = 0.2, 0.7
_AT_ONCE = 18
"""Fragments followed before the rest are cut anew, lest they drift out of the matched filter."""


class Hops(NamedTuple):
    """The arrays have an entry for each fragment."""

    lock: Lock
    """Refined on the fragments."""
    symbols: Array
    """complex64 (fragments, 50), in units of the noise floor's amplitude."""
    evidence: Evidence
    snr: Array
    """The fragment's power over the noise floor."""
    sinr: Array
    """The same over noise and interference."""


def read_hops(lookback: Lookback, lock: Lock, floor: Array) -> Hops:
    """The floor is the noise power at each fragment. One that is yet to come gives zeros."""
    unit = np.ones(len(floor), np.float32)
    expected = max(lock.signal / float(floor.mean()), _WEAKEST)
    for first in range(0, len(floor), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        symbols, signal = _cut(lookback, lock, floor, part), unit[part] * expected
        squares = square_weights(signal, local_noise(symbols, signal, unit[part])) * symbols**2
        lock = replace(lock, course=follow_fragments(lock.course, first, squares))

    symbols = _cut(lookback, lock, floor, slice(None))
    symbols[-1, lock.layout.bits[-1] - 1] *= _LAST_SYMBOL
    signal = burst_powers(symbols, symbols != 0, expected, unit)
    spread_hz = np.hypot(lock.course.errors_hz[MAX_REPLICAS:], 0.4)
    evidence = weigh_fragments(symbols, signal, unit, spread_hz)
    sinr = signal * (1 / local_noise(symbols, signal, unit)).mean(axis=1)
    return Hops(lock, symbols, evidence, signal, sinr)


def lock_on_fragments(lookback: Lookback, lock: Lock, floor: Array, start_error_s: float) -> Lock:
    """Find the time and the level from the fragments alone, for a packet whose header is lost.

    Squared symbols add up best at the bits' boundaries, and the lead bits tell which boundary.
    """
    symbols = _cut(lookback, lock, floor, slice(None))
    levels = np.sort(power(symbols).mean(axis=1)[symbols.any(axis=1)])
    signal = (float(levels[len(levels) // 2]) - 1) / SYMBOL_POWER if len(levels) else 0
    if signal < _VISIBLE:
        return lock
    lock = replace(lock, signal=signal * float(floor.mean()))

    def at(bits: float) -> Lock:
        return replace(lock, start_s=lock.start_s + bits * BIT_S)

    def sharpness(bits: float) -> float:
        symbols = _cut(lookback, at(bits), floor, slice(None))
        squares = symbols**2 / (power(symbols).mean(axis=1, keepdims=True) + 1)
        spectra = power(np.fft.fft(squares, 256))
        return float(spectra[:, abs(np.fft.fftfreq(256)) < 0.25].max(axis=1).sum())

    def plausibility(bits: float) -> float:
        evidence = read_hops(lookback, at(bits), floor).evidence
        leads = np.zeros(evidence.signs.shape[:2])
        leads[:, :LEAD_BITS] = -1
        return float(evidence.demodulate(leads)[1].sum()) - bits**2

    quarters = np.arange(4) / 4
    harmonic = np.array([sharpness(bits) for bits in quarters]) @ np.exp(2j * np.pi * quarters)
    fraction, reach = np.angle(harmonic) / (2 * np.pi), start_error_s / BIT_S + 0.25
    wholes = range(-math.ceil(reach), math.ceil(reach) + 1)
    choices = [fraction + whole for whole in wholes if not whole or abs(fraction + whole) < reach]
    return at(max(choices, key=plausibility))


def _cut(lookback: Lookback, lock: Lock, floor: Array, part: slice) -> Array:
    bits = lock.layout.bits[MAX_REPLICAS:][part]
    symbols = np.zeros((len(bits), _SYMBOLS), np.complex64)
    symbols[:, : bits.max()] = lookback.symbols(
        lock.starts_s[MAX_REPLICAS:][part],
        lock.course.frequencies_hz[MAX_REPLICAS:][part],
        bits,
        lock.course.drift_hz_s,
    )
    symbols /= np.sqrt(floor[part])[:, None]
    return symbols
