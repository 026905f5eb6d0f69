"""Each burst's frequency, as one Gaussian belief that every burst refines.

A burst lies at origin + hop * (1 + stretch) + drift * time, but for a slow wander as the crystal
warms or a satellite turns. The stretch is the error of the device's crystal against the sample
clock: 20 ppm moves the edge of a wide channel by 15 Hz, and a fragment needs its frequency to 1 Hz.
"""

from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.frame import FRAGMENT_BITS, LEAD_BITS, MAX_REPLICAS
from hopweave.phy.modulator import BIT_S
from hopweave.receiver.layout import Layout
from hopweave.receiver.matched_filter import phasors

_STRETCH = 20e-6
_BEND_HZ_S2 = 2.0
_WANDER_HZ, _WANDER_S = 1.0, 0.8
_JITTER_HZ = 0.25
_LOOSE = 12
_PARAMETERS = 3

_REACH_HZ = 100
_SURVIVORS = 32
_MOST_PER_FRAGMENT = 25.0
"""In log-likelihood: so that one fragment under an interferer cannot take the rest with it."""
_SQUARED_TONES = phasors(
    -2
    * BIT_S
    * np.arange(LEAD_BITS + FRAGMENT_BITS)[:, None]
    * np.arange(-_REACH_HZ, _REACH_HZ + 1)
)


@dataclass(frozen=True)
class Course:
    """The belief about origin, drift, stretch, and then the frequency of each burst of a layout."""

    mean: Array
    covariance: Array

    @classmethod
    def prior(
        cls, layout: Layout, origin_hz: float, drift_hz_s: float, drift_error_hz_s: float
    ) -> "Course":
        mean = _terms(layout) @ [origin_hz, drift_hz_s, 0]
        mean[_PARAMETERS:] += layout.hops_hz
        return cls(mean, _covariance(layout, 300, drift_error_hz_s, 1))

    def loosened(self, layout: Layout) -> "Course":
        """For a crystal that is warming fast, or a sample rate that is only roughly right."""
        return Course(self.mean, self.covariance + _covariance(layout, 0, 20, _LOOSE))

    @property
    def origin_hz(self) -> float:
        return float(self.mean[0])

    @property
    def drift_hz_s(self) -> float:
        return float(self.mean[1])

    @property
    def stretch(self) -> float:
        return float(self.mean[2])

    @property
    def frequencies_hz(self) -> Array:
        return self.mean[_PARAMETERS:]

    @property
    def errors_hz(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal()[_PARAMETERS:], 0))

    def observe(self, bursts: Array, frequencies_hz: Array, variances: Array) -> "Course":
        rows = bursts + _PARAMETERS
        across = self.covariance[rows]
        gain = np.linalg.solve(across[:, rows] + np.diag(variances), across).T
        mean = self.mean + gain @ (frequencies_hz - self.mean[rows])
        return Course(mean, self.covariance - gain @ across)


def _terms(layout: Layout) -> Array:
    terms = np.eye(_PARAMETERS + len(layout.bits), _PARAMETERS)
    terms[_PARAMETERS:].T[:] = np.ones(len(layout.bits)), layout.middles_s, layout.hops_hz
    return terms


def _covariance(layout: Layout, origin_hz: float, drift_hz_s: float, looseness: float) -> Array:
    terms, times_s = _terms(layout), layout.middles_s
    covariance = terms * np.square([origin_hz, drift_hz_s, looseness * _STRETCH]) @ terms.T
    bend = _BEND_HZ_S2 / 2 * (times_s - times_s[MAX_REPLICAS - 2]) ** 2
    wander = _WANDER_HZ**2 * np.exp(-0.5 * ((times_s[:, None] - times_s) / _WANDER_S) ** 2)
    jitter = _JITTER_HZ**2 * np.eye(len(times_s))
    covariance[_PARAMETERS:, _PARAMETERS:] += np.outer(bend, bend) + looseness**2 * (
        wander + jitter
    )
    return np.asarray(covariance)


def follow_fragments(course: Course, first: int, weighted_squares: Array) -> Course:
    """Refine a course on fragments whose bits are unknown: (fragments, symbols), from `first` on.

    Their squared symbols are a tone at twice the error in frequency. In a weak fragment that tone
    is one peak among many, so a beam search finds the path through them that the belief allows.
    """
    count, length = weighted_squares.shape
    bursts = MAX_REPLICAS + first + np.arange(count)
    rows = bursts + _PARAMETERS
    # Close to log I0, which is the likelihood of a tone of unknown phase.
    fits = np.sqrt(abs(weighted_squares @ _SQUARED_TONES[:length]).astype(float) ** 2 + 4)
    tops = fits.max(axis=1, keepdims=True)
    path = _best_path(
        fits * np.minimum(_MOST_PER_FRAGMENT / tops, 1),
        np.linalg.cholesky(course.covariance[np.ix_(rows, rows)] + 0.15 * np.eye(count)),
    )
    low, at, high = fits[np.arange(count), path + np.array([[-1], [0], [1]])]
    information = np.maximum(2 * at - low - high, 0.01)
    found_hz = path - _REACH_HZ + np.clip((high - low) / 2 / information, -1.5, 1.5)
    return course.observe(bursts, course.frequencies_hz[bursts] + found_hz, 1 / information + 0.02)


@float_kernel
def _best_path(fits: Array, factor: Array) -> Array:
    """The likeliest column in each row, under a Gaussian prior with this Cholesky factor."""
    rows = len(fits)
    scores = np.full((rows + 1, _SURVIVORS), -1e30)
    parents, columns = np.zeros((2, rows, _SURVIVORS), np.int64)
    expected = np.full((2, _SURVIVORS, rows), float(_REACH_HZ))
    scores[0, 0] = 0
    for row in range(rows):
        old, new, best = expected[row & 1], expected[~row & 1], scores[row + 1]
        deviation = factor[row, row]
        reach = int(6 * deviation) + 2
        for parent in range(_SURVIVORS):
            centre = min(max(int(old[parent, row] + 0.5), 1), 2 * _REACH_HZ - 1)
            for column in range(max(centre - reach, 1), min(centre + reach + 1, 2 * _REACH_HZ)):
                surprise = (column - old[parent, row]) / deviation
                score, at = scores[row, parent] + fits[row, column] - surprise**2 / 2, _SURVIVORS
                while at > 0 and score > best[at - 1]:
                    at -= 1
                    if at + 1 < _SURVIVORS:
                        best[at + 1] = best[at]
                        parents[row, at + 1] = parents[row, at]
                        columns[row, at + 1] = columns[row, at]
                if at < _SURVIVORS:
                    best[at], parents[row, at], columns[row, at] = score, parent, column
        for child in range(_SURVIVORS):
            parent = parents[row, child]
            surprise = (columns[row, child] - old[parent, row]) / deviation
            for later in range(row + 1, rows):
                new[child, later] = old[parent, later] + surprise * factor[later, row]
    path, survivor = np.empty(rows, np.int64), 0
    for row in range(rows - 1, -1, -1):
        path[row], survivor = columns[row, survivor], parents[row, survivor]
    return path
