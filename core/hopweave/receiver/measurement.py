"""Bursts whose bits are known: how far they are from where they were thought to be."""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.modulator import BIT_S
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import LEAK

_EARLY_LATE = np.array([[-0.25], [0], [0.25]]) * BIT_S
_REACH = 7


class Measures(NamedTuple):
    """Each array has an entry for each burst."""

    late_s: Array
    high_hz: Array
    frequency_variance: Array
    extra_drift_hz_s: Array
    signal: Array
    noise: Array
    clarity: Array
    """The whole burst's energy over the noise and interference."""

    @property
    def trust(self) -> Array:
        """Weights for a mean of the times."""
        return np.asarray(self.clarity / self.clarity.sum())

    @property
    def mean_signal(self) -> float:
        weights = np.minimum(self.clarity, 100)
        return float(self.signal @ weights / weights.sum())


def steady_weights(symbols: Array, floor: Array) -> Array:
    """Equal weights that add up to one, but for less where an interferer comes or goes.

    Symbols are (bursts, symbols), and the noise floor is (bursts,). A symbol of zero gets none.
    """
    weights = np.zeros(symbols.shape, np.float32)
    _weigh(symbols, floor + np.zeros(len(symbols)), weights)
    return weights


def measure(
    lookback: Lookback,
    starts_s: Array,
    frequencies_hz: Array,
    drift_hz_s: float,
    signs: Array,
    floor: Array,
) -> Measures:
    """Good within a third of a bit and two hertz. Signs are (bursts, symbols), zero-padded."""
    bits = np.count_nonzero(signs, axis=1)
    symbols = lookback.symbols(
        (starts_s + _EARLY_LATE).ravel(),
        np.concatenate([frequencies_hz] * 3),
        np.concatenate([bits] * 3),
        drift_hz_s,
    ).reshape(3, *signs.shape)
    out = np.empty((len(Measures._fields), len(signs)))
    _measure(symbols, signs.astype(np.float32), bits, steady_weights(symbols[1], floor), out)
    return Measures(*out)


@float_kernel
def _weigh(symbols: Array, floor: Array, weights: Array) -> None:
    length = symbols.shape[1]
    energy, counts, levels = np.zeros(length + 1), np.zeros(length + 1), np.empty(length)
    for row in range(len(symbols)):
        for k in range(length):
            power = symbols[row, k].real ** 2 + symbols[row, k].imag ** 2
            energy[k + 1], counts[k + 1] = energy[k] + power, counts[k] + (power > 0)
        for k in range(length):
            first, last = max(k - _REACH, 0), min(k + _REACH + 1, length)
            present = counts[k + 1] > counts[k]
            level = (energy[last] - energy[first]) / max(counts[last] - counts[first], 1)
            levels[k] = level if present else 1e30
        quartile = 1e30
        for k in range(0, length, 4):
            below = 0
            for other in range(length):
                below += levels[other] <= levels[k]
            if 4 * below >= counts[length]:
                quartile = min(quartile, levels[k])
        usual, total = 1.5 * max(quartile, floor[row]), 1e-30
        for k in range(length):
            levels[k] = (counts[k + 1] - counts[k]) * usual / max(levels[k], usual)
            total += levels[k]
        for k in range(length):
            weights[row, k] = levels[k] / total


@float_kernel
def _measure(symbols: Array, signs: Array, bits: Array, weights: Array, out: Array) -> None:
    """Fit a parabola to the three correlations for the time, and one to the phase for the rest."""
    for row in range(len(signs)):
        length, weight, sign = bits[row], weights[row], signs[row]
        early, prompt, late, middle, spread, skew = 0j, 0j, 0j, 0.0, 1e-9, 0.0
        for k in range(length):
            early += symbols[0, row, k] * (weight[k] * sign[k])
            prompt += symbols[1, row, k] * (weight[k] * sign[k])
            late += symbols[2, row, k] * (weight[k] * sign[k])
            middle += weight[k] * k
        for k in range(length):
            spread += weight[k] * (k - middle) ** 2
            skew += weight[k] * (k - middle) ** 3

        signal = prompt.real**2 + prompt.imag**2 + 1e-36
        noise, scatter, slope, bend, bend_norm = 0.0, 1e-4 * signal + 1e-30, 0.0, 0.0, 1e-9
        for k in range(length):
            leak = LEAK * (sign[k + 1] - sign[k - 1]) if 0 < k < length - 1 else 0.0
            error = symbols[1, row, k] - prompt * complex(sign[k], leak)
            power = error.real**2 + error.imag**2
            noise, scatter = noise + weight[k] * power, scatter + weight[k] ** 2 * power
            turns = sign[k] * (error * prompt.conjugate()).imag / (2 * np.pi * signal)
            line = k - middle
            bow = line * line - spread - line * skew / spread
            slope += weight[k] * line * turns
            bend, bend_norm = bend + weight[k] * bow * turns, bend_norm + weight[k] * bow * bow

        curvature = max(2 * abs(prompt) - abs(early) - abs(late), 0.1 * abs(prompt) + 1e-20)
        clarity = signal / scatter + 1e-6
        out[0, row] = min(max((abs(late) - abs(early)) / (2 * curvature), -1.5), 1.5) * BIT_S / 4
        out[1, row] = min(max(slope / spread / BIT_S, -5), 5)
        out[2, row] = 1 / (8 * np.pi**2 * spread * BIT_S**2 * clarity)
        out[3, row] = 2 * bend / bend_norm / BIT_S**2
        out[4, row], out[5, row], out[6, row] = signal, noise, clarity
