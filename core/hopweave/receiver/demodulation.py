"""From symbols to soft bits, when the phase is unknown and other bursts interfere.

Given the phase, each symbol speaks for its own sign, and a bit is the product of two signs. So a
burst is a chain with two states. It is run for several guesses of phase and frequency, each weighed
by how well it fits. Beliefs about the bits, from a decoder, sharpen both the signs and the guesses.
"""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.modulator import BIT_S
from hopweave.receiver.matched_filter import SQUARE_MEAN, SYMBOL_POWER, phasors, power, smooth

_WINDOW = 15
_SIGNIFICANCE = 2.2
_LEAST_NOISE = 0.06
"""Over the signal's power: what a small error in time or phase amounts to."""
_SUREST_SIGN = 4.5
_PHASES = phasors(np.arange(8) / 16).view(np.float32).reshape(-1, 2).T.copy()
_SURE_HZ = 0.6
_SPREADS, _SPREAD_WEIGHTS = [-1.3, 0, 1.3], np.log([0.3, 0.4, 0.3]).tolist()


class Evidence(NamedTuple):
    """What some bursts' symbols say of their signs, under each guess."""

    signs: Array
    """float32 (bursts, symbols, guesses): P(+1) - P(-1)."""
    weights: Array
    """float64 (bursts, guesses): each guess's probability, before anything is known of the bits."""

    @classmethod
    def of(cls, half_llrs: Array, log_priors: Array | float) -> "Evidence":
        size = abs(half_llrs)
        fit = (size + np.log1p(np.exp(-2 * np.minimum(size, 20)))).sum(axis=1, dtype=np.float64)
        fit += log_priors
        weights = np.exp(fit - fit.max(axis=1, keepdims=True))
        signs = np.tanh(np.clip(half_llrs, -_SUREST_SIGN, _SUREST_SIGN), dtype=np.float32)
        return cls(np.ascontiguousarray(signs), weights / weights.sum(axis=1, keepdims=True))

    def take(self, rows: Array) -> "Evidence":
        return Evidence(self.signs[rows], self.weights[rows])

    def demodulate(self, beliefs: Array) -> tuple[Array, Array]:
        """Beliefs (bursts, bits) to the extrinsic beliefs, and each burst's log-likelihood.

        A belief is P(one) - P(zero). The likelihood is relative to that of knowing nothing.
        Bit 0 has no symbol before it, and so nothing is learnt of it.
        """
        if beliefs.shape != self.signs.shape[:2]:
            raise ValueError(f"expected beliefs of shape {self.signs.shape[:2]}")
        extrinsic, likelihoods = np.zeros(beliefs.shape), np.empty(len(beliefs))
        beliefs = np.ascontiguousarray(beliefs, np.float64)
        _run_chain(self.signs, self.weights, beliefs, extrinsic, likelihoods)
        return extrinsic, likelihoods


def local_noise(symbols: Array, signal: Array, floor: Array) -> Array:
    """Each symbol's noise power: the floor, and any power that the signal does not explain.

    Symbols are (bursts, symbols), and the signal's and the floor's powers are (bursts,).
    """
    signal, floor = signal[:, None], floor[:, None]
    excess = smooth(power(symbols), _WINDOW) - SYMBOL_POWER * signal - floor
    variance = floor**2 + 2 * SYMBOL_POWER * signal * floor + 0.06 * signal**2
    excess *= excess > _SIGNIFICANCE * np.sqrt(SYMBOL_POWER * variance / _WINDOW)
    return np.asarray(np.maximum(floor + excess, _LEAST_NOISE * signal), np.float32)


def square_weights(signal: Array, noise: Array) -> Array:
    """The weights with which squared symbols add up to a log-likelihood of their phase."""
    variance = noise * (noise + 2 * SYMBOL_POWER * signal[:, None])
    return np.asarray(SQUARE_MEAN * signal[:, None] / (SQUARE_MEAN * variance), np.float32)


def burst_powers(symbols: Array, present: Array, expected: float, floor: Array) -> Array:
    """Each burst's own power: its own measure where bursts fade, and the common one where not.

    Squaring a symbol removes its sign and keeps its phase, which tells it from an interferer.
    """
    signal = np.full(len(symbols), expected)
    weights = square_weights(signal, local_noise(symbols, signal, floor)) * present
    weights /= weights.sum(axis=1, keepdims=True) + 1e-30
    squares = symbols**2 / SQUARE_MEAN
    mean = (weights * squares).sum(axis=1)
    variance = (weights**2 * power(squares - mean[:, None])).sum(axis=1) / 2
    variance += floor**2 * (weights**2).sum(axis=1) / 2 + (0.02 * expected) ** 2
    measured = np.sqrt(np.maximum(power(mean) - variance, 0))

    trust = 1 / (variance + 0.25 * expected**2) * present.mean(axis=1)
    prior = 8 / expected**2
    common = (trust @ measured + prior * expected) / (trust.sum() + prior)
    spread = trust @ ((measured - common) ** 2 - variance) / (trust.sum() + 1e-30)
    spread = max(spread, (0.15 * common) ** 2)
    shrunk = common + spread / (spread + variance) * (measured - common)

    count = np.maximum(present.sum(axis=1), 1)
    total = power(symbols).sum(axis=1) / count
    most = (total * (1 + 1.5 / np.sqrt(count)) - floor) / SYMBOL_POWER
    return np.asarray(np.maximum(np.minimum(shrunk, most), 0.02 * common))


def weigh_fragments(symbols: Array, signal: Array, floor: Array, spread_hz: Array) -> Evidence:
    """The evidence of bursts whose frequencies are known to within `spread_hz`."""
    noise = local_noise(symbols, signal, floor)
    scaled = symbols * (2 * np.sqrt(signal)[:, None] / noise).astype(np.float32)
    phase = np.angle((square_weights(signal, noise) * symbols**2).sum(axis=1)) / (4 * np.pi)
    times_s = (np.arange(symbols.shape[1]) - symbols.shape[1] / 2) * BIT_S
    spreads, priors = (_SPREADS, _SPREAD_WEIGHTS) if spread_hz.max() > _SURE_HZ else ([0.0], [0.0])
    turns = (spread_hz[:, None] * times_s)[..., None] * spreads + phase[:, None, None]
    turned = scaled[..., None] * phasors(-turns)
    half_llrs = turned.view(np.float32).reshape(-1, 2) @ _PHASES
    return Evidence.of(half_llrs.reshape(*symbols.shape, -1), np.repeat(priors, _PHASES.shape[1]))


def to_llrs(beliefs: Array) -> Array:
    return np.asarray(2 * np.arctanh(np.clip(beliefs, -1 + 1e-9, 1 - 1e-9)), np.float32)


@float_kernel
def _run_chain(
    signs: Array, weights: Array, beliefs: Array, extrinsic: Array, likelihoods: Array
) -> None:
    """Each guess carries the unnormalised sum and difference of its two states' probabilities."""
    _, length, guesses = signs.shape
    sums, differences = np.empty((length, guesses)), np.empty((length, guesses))
    later_sum, later_difference = np.empty(guesses), np.empty(guesses)
    for row in range(len(signs)):
        log_scale = 0.0
        for g in range(guesses):
            sums[0, g], differences[0, g] = weights[row, g], weights[row, g] * signs[row, 0, g]
        total = 1.0
        for k in range(1, length):
            scale, total = 1 / total, 0.0
            for g in range(guesses):
                before, lean = sums[k - 1, g] * scale, differences[k - 1, g] * scale
                lean *= beliefs[row, k]
                sums[k, g] = before + lean * signs[row, k, g]
                differences[k, g] = lean + before * signs[row, k, g]
                total += sums[k, g]
            log_scale += np.log(total)
        likelihoods[row] = log_scale

        for g in range(guesses):
            later_sum[g], later_difference[g] = 1, signs[row, length - 1, g]
        for k in range(length - 1, 0, -1):
            agreement, total, size = 0.0, 1e-300, 0.0
            for g in range(guesses):
                agreement += differences[k - 1, g] * later_difference[g]
                total += sums[k - 1, g] * later_sum[g]
                size += later_sum[g]
            extrinsic[row, k] = agreement / total
            for g in range(guesses):
                after, lean = later_sum[g] / size, later_difference[g] * beliefs[row, k] / size
                later_sum[g] = after + lean * signs[row, k - 1, g]
                later_difference[g] = lean + after * signs[row, k - 1, g]
