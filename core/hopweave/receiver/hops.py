"""A locked packet's fragments, followed in frequency and weighed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import FRAGMENT_BITS, LEAD_BITS, MAX_REPLICAS
from hopweave.receiver.demodulation import (
    Evidence,
    burst_powers,
    local_noise,
    square_weights,
    weigh_fragments,
)
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.synchronisation import Lock
from hopweave.receiver.tracking import follow_fragments

_SYMBOLS = LEAD_BITS + FRAGMENT_BITS
_LAST_SYMBOL = 0.2
"""The share of the packet's last pulse that is sent before the power goes."""
_WEAKEST = 0.2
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
