"""A packet's time, frequency and drift, from the bits of its header, all of which are known.

With all 114 bits, a replica can be found some 6 dB below where it can be decoded.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import HEADER_BURST_BITS, MAX_REPLICAS
from hopweave.phy.modulator import BIT_S
from hopweave.receiver.layout import Layout, layout_of, replica_signs
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import phasors, power
from hopweave.receiver.measurement import measure, steady_weights
from hopweave.receiver.tracking import Course

_FFT = 256
_FFT_HZ = np.fft.fftfreq(_FFT, BIT_S)
_DRIFT_STEP_HZ_S = 25.0
_MISTUNING_HZ = 80.0
"""How far off the matched filter may be, for a loss of half a decibel."""
_PRESENT = 11.0
"""The score at which a replica counts as there. Noise scores 1, and a replica at 0 dB about 50."""
_TIMES_S = (np.arange(1, HEADER_BURST_BITS + 1) - HEADER_BURST_BITS / 2) * BIT_S
_REPLICAS = np.arange(MAX_REPLICAS)


class Cue(NamedTuple):
    """Where a packet is said to be, and how far off that may be."""

    word: int
    start_s: float
    origin_hz: float
    drift_hz_s: float = 0
    start_error_s: float = 2e-3
    origin_error_hz: float = 60
    drift_error_hz_s: float = 30


@dataclass(frozen=True)
class Lock:
    """Where a packet was found."""

    layout: Layout
    start_s: float
    course: Course
    heard: Array
    """bool (4,): the replicas that were found. With none, the lock only repeats its cue."""
    signal: float
    """The power of the replicas' symbols."""

    @cached_property
    def starts_s(self) -> Array:
        return np.asarray(self.start_s + self.layout.offsets_s / (1 + self.course.stretch))

    @cached_property
    def end_s(self) -> float:
        return self.start_s + self.layout.duration_s

    @property
    def first_burst(self) -> int:
        """The earliest replica that is known to have been sent."""
        return int(self.heard.argmax()) if self.heard.any() else MAX_REPLICAS - 1


def find_anchor(
    lookback: Lookback, cue: Cue, floor: Array, sync_word: int, number: int | None = None
) -> Lock:
    """Lock on one replica: the clearest near the cue, or the one with this number in the layout.

    With a number, and a drift known to 25 Hz/s, the cue is taken to be close enough to refine.
    The floor is the noise power at each replica.
    """
    layout, signs = layout_of(cue.word), replica_signs(cue.word, sync_word)
    tried = _REPLICAS if number is None else _REPLICAS[number, None]
    found, score = cue, np.inf
    if number is None or cue.drift_error_hz_s > _DRIFT_STEP_HZ_S:
        number, found, score = _search(lookback, cue, layout, tried, signs[tried], floor[tried])
    if score < _PRESENT:
        course, last = (
            Course.prior(layout, cue.origin_hz, cue.drift_hz_s, cue.drift_error_hz_s),
            _REPLICAS[-1:],
        )
        course = course.observe(last, course.frequencies_hz[last], np.square([cue.origin_error_hz]))
        return Lock(layout, cue.start_s, course, np.zeros(MAX_REPLICAS, bool), 0.0)

    one = _REPLICAS[number, None]
    start_s, drift_hz_s = found.start_s, found.drift_hz_s
    at_hz = found.origin_hz + layout.hops_hz[one] + drift_hz_s * layout.middles_s[one]
    fine = measure(
        lookback, start_s + layout.offsets_s[one], at_hz, drift_hz_s, signs[one], floor[one]
    )
    drift_hz_s += min(max(fine.extra_drift_hz_s[0], -_DRIFT_STEP_HZ_S), _DRIFT_STEP_HZ_S)
    # A parabola's curvature is known this well from a burst of this length.
    drift_error_hz_s = np.hypot(60 / np.sqrt(fine.clarity[0] + 1), 5)
    course = Course.prior(layout, found.origin_hz, drift_hz_s, drift_error_hz_s)
    course = course.observe(one, at_hz + fine.high_hz, fine.frequency_variance)
    heard = np.equal(_REPLICAS, number)
    return Lock(layout, float(start_s + fine.late_s[0]), course, heard, fine.mean_signal)


def add_replicas(lookback: Lookback, anchor: Lock, floor: Array, sync_word: int) -> Lock:
    """Look for the other replicas where an anchor puts them, and refine the lock on them all."""
    layout, course = anchor.layout, anchor.course
    signs, drift_hz_s = replica_signs(layout.word, sync_word), course.drift_hz_s
    starts_s, expected_hz = anchor.starts_s[_REPLICAS], course.frequencies_hz[_REPLICAS]
    symbols = lookback.symbols(starts_s, expected_hz, layout.bits[_REPLICAS], drift_hz_s)
    scores = _scores(symbols * signs * steady_weights(symbols, floor))
    scores[abs(_FFT_HZ) > 4 * course.errors_hz[_REPLICAS, None] + 2] = 0
    heard = (scores.max(axis=1) > _PRESENT) | anchor.heard
    new = ~anchor.heard[heard]
    if not new.any():
        return anchor
    peaks_hz = (expected_hz + _FFT_HZ[scores.argmax(axis=1)] * ~anchor.heard)[heard]
    fine = measure(lookback, starts_s[heard], peaks_hz, drift_hz_s, signs[heard], floor[heard])
    course = course.observe(
        _REPLICAS[heard][new], (peaks_hz + fine.high_hz)[new], fine.frequency_variance[new]
    )
    start_s = float(anchor.start_s + fine.trust @ fine.late_s)
    return Lock(layout, start_s, course, heard, fine.mean_signal)


def _scores(terms: Array) -> Array:
    """For each frequency, the squared sum of the last axis over its energy."""
    energy = power(terms).sum(axis=-1, keepdims=True) + np.float32(1e-28)
    return np.asarray(power(np.fft.fft(terms, _FFT, norm="forward")) * (_FFT**2 / energy))


def _around(error: float, step: float) -> Array:
    count = int(np.ceil(error / step - 0.5))
    return np.arange(-count, count + 1) * step


def _search(
    lookback: Lookback, cue: Cue, layout: Layout, replicas: Array, signs: Array, floor: Array
) -> tuple[int, Cue, float]:
    """The best replica, where it puts the packet, and its score less what the search is worth."""
    lates_s = _around(cue.start_error_s, BIT_S / 3)
    drifts_hz_s = _around(cue.drift_error_hz_s, _DRIFT_STEP_HZ_S)
    chirps = phasors(-drifts_hz_s[:, None] / 2 * _TIMES_S**2)
    best, number, found, tried = -1.0, 0, cue, 0.0
    for row, replica in enumerate(replicas):
        middle_s = layout.middles_s[replica]
        nominal_hz = cue.origin_hz + layout.hops_hz[replica] + cue.drift_hz_s * middle_s
        reach_hz = cue.origin_error_hz
        if len(replicas) > 1:
            reach_hz += cue.drift_error_hz_s * abs(middle_s) + 30e-6 * abs(layout.hops_hz[replica])
        columns = np.flatnonzero(abs(_FFT_HZ) <= min(reach_hz, _MISTUNING_HZ) + 1)
        for tuned_hz in nominal_hz + _around(reach_hz, 2 * _MISTUNING_HZ):
            symbols = lookback.symbols(
                cue.start_s + layout.offsets_s[replica] + lates_s,
                np.full(len(lates_s), tuned_hz),
                np.full(len(lates_s), HEADER_BURST_BITS),
                cue.drift_hz_s,
            )
            terms = symbols * signs[row] * steady_weights(symbols, floor[row])
            scores = _scores(terms[:, None] * chirps)[..., columns]
            tried += scores.size / 8
            late, drift, column = np.unravel_index(scores.argmax(), scores.shape)
            if scores[late, drift, column] > best:
                best, number = float(scores[late, drift, column]), int(replica)
                drift_hz_s = cue.drift_hz_s + drifts_hz_s[drift]
                at_hz = tuned_hz + _FFT_HZ[columns[column]]
                origin_hz = at_hz - layout.hops_hz[replica] - drift_hz_s * middle_s
                found = Cue(cue.word, cue.start_s + lates_s[late], origin_hz, drift_hz_s)
    return number, found, best + 4 - np.log(tried)
