"""The search for the sync word, in time and frequency.

The score is the squared correlation over the energy of the same symbols. So it needs no noise
level, and a strong burst with other bits scores little more than noise does.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.modulator import BIT_S
from hopweave.phy.sync_word import SYNC_AT, sync_bits
from hopweave.receiver.activity import TILE
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import signs_of

THRESHOLD = 10.0
"""Noise scores about 1, a header at 0 dB about 14, and a clean one 27."""

_HALF = 16
_MIDDLE = SYNC_AT.start + _HALF
_TIMES = 64
"""The half bits tried in a tile."""
_STEP_HZ = 7.4
_BATCH = 512


class Detections(NamedTuple):
    """Possible header replicas, best first."""

    starts_s: Array
    frequencies_hz: Array
    scores: Array


def sync_signs(sync_word: int) -> Array:
    """The signs at the 33 boundaries of the sync word's bits, the first taken as 1."""
    return np.concatenate([np.ones(1, np.float32), signs_of(sync_bits(sync_word))])


@cache
def _template(sync_word: int) -> Array:
    return np.asarray(sync_signs(sync_word) * (-1j) ** np.arange(2 * _HALF + 1), np.complex64)


def detect(
    lookback: Lookback, tiles_s: Array, frequencies_hz: Array, bin_hz: float, sync_word: int
) -> Detections:
    """The best match in each tile, where it is good enough and better than any right beside it."""
    angles = np.arange(int(bin_hz / 2 / _STEP_HZ + 1.5))[:, None] * np.arange(_HALF + 1)
    angles = (2 * np.pi * _STEP_HZ * BIT_S * angles).astype(np.float32)
    cosines, sines = np.cos(angles), np.sin(angles)
    spare_s = (_TIMES * BIT_S / 2 - TILE / lookback.channels.rate) / 2
    first_s = tiles_s - spare_s - _HALF * BIT_S
    found, counts = np.empty((len(tiles_s), 3)), np.full(len(tiles_s), _TIMES + 4 * _HALF)
    for first in range(0, len(tiles_s), _BATCH):
        part = slice(first, first + _BATCH)
        filtered = lookback.filtered(first_s[part], frequencies_hz[part], BIT_S / 2, counts[part])
        _correlate(filtered, _template(sync_word), cosines, sines, found[part])
    best = np.flatnonzero(found[:, 0] > THRESHOLD)
    best = best[np.argsort(-found[best, 0])]
    scores, times, steps = found[best].T
    starts_s = first_s[best] + times * BIT_S / 2 + (_HALF - _MIDDLE) * BIT_S
    found_hz = frequencies_hz[best] + steps * _STEP_HZ
    alone = _unshadowed(starts_s, found_hz)
    return Detections(starts_s[alone], found_hz[alone], scores[alone])


@float_kernel
def _unshadowed(starts_s: Array, frequencies_hz: Array) -> Array:
    alone = np.ones(len(starts_s), np.bool_)
    for weaker in range(len(starts_s)):
        for better in range(weaker):
            near_s = abs(starts_s[weaker] - starts_s[better]) < 1.5 * BIT_S
            if near_s and abs(frequencies_hz[weaker] - frequencies_hz[better]) < 30:
                alone[weaker] = False
                break
    return alone


@float_kernel
def _correlate(filtered: Array, template: Array, cosines: Array, sines: Array, out: Array) -> None:
    """For each row: the best score, its time in half bits, and its frequency in steps.

    Symbols the same distance before and after the middle are taken as a sum and a difference,
    which gives the frequencies above and below the bin's at a quarter of the plain cost.
    """
    real, imag = np.empty((2, filtered.shape[1]), np.float32)
    pairs = np.empty((_HALF + 1, 4, _TIMES), np.float32)
    energy, peak, step = np.empty((3, _TIMES), np.float32)
    sums = np.empty((4, _TIMES), np.float32)
    for row in range(len(filtered)):
        for n in range(filtered.shape[1]):
            real[n], imag[n] = filtered[row, n].real, filtered[row, n].imag
        energy[:], peak[:], step[:] = 1e-30, 0, 0
        for k in range(_HALF + 1):
            share = np.float32(1 if k else 0.5)
            after, before = template[_HALF + k] * share, template[_HALF - k] * share
            late, early = np.uint64(2 * (_HALF + k)), np.uint64(2 * (_HALF - k))
            for t in range(np.uint64(_TIMES)):
                a, b, c, d = real[late + t], imag[late + t], real[early + t], imag[early + t]
                energy[t] += share * (a * a + b * b + c * c + d * d)
                a, b = a * after.real - b * after.imag, a * after.imag + b * after.real
                c, d = c * before.real - d * before.imag, c * before.imag + d * before.real
                pairs[k, 0, t], pairs[k, 1, t] = a + c, b + d
                pairs[k, 2, t], pairs[k, 3, t] = a - c, b - d
        for f in range(len(cosines)):
            for part in range(4):
                weights = cosines[f] if part < 2 else sines[f]
                for t in range(_TIMES):
                    total = np.float32(0)
                    for k in range(_HALF + 1):
                        total += pairs[k, part, t] * weights[k]
                    sums[part, t] = total
            for t in range(_TIMES):
                a, b, c, d = sums[0, t], sums[1, t], sums[2, t], sums[3, t]
                above = (a + d) * (a + d) + (b - c) * (b - c)
                below = (a - d) * (a - d) + (b + c) * (b + c)
                better = max(above, below)
                signed = np.float32(f) if above > below else np.float32(-f)
                step[t] = signed if better > peak[t] else step[t]
                peak[t] = max(better, peak[t])
        best = 0
        for t in range(_TIMES):
            peak[t] /= energy[t]
            best = t if peak[t] > peak[best] else best
        shift = 0.0
        if 0 < best < _TIMES - 1:
            left, right = peak[best - 1], peak[best + 1]
            shift = (right - left) / (2 * (2 * peak[best] - left - right) + 1e-9)
        out[row, 0], out[row, 1], out[row, 2] = peak[best], best + shift, step[best]
