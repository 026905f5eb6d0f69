"""Soft decoding of the convolutional codes, by the forward-backward (BCJR) algorithm.

Here a bit's *belief* is P(one) - P(zero), which is tanh(LLR / 2).
"""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.convolutional import branch_labels

_SUREST = 1 - 1e-7
_WRAP = 16


class Decoded(NamedTuple):
    bits: Array
    """uint8 (rows, steps): the likeliest value of each input."""
    extrinsic: Array
    """(rows, coded bits): what the other coded bits say of each."""
    log_probability: Array
    """(rows,): that `bits` is right, given only the code. For a tail-biting one, roughly."""


class Trellis:
    def __init__(self, generators: tuple[int, ...], *, tail_biting: bool) -> None:
        self._labels = branch_labels(generators).astype(np.uint64)
        self._outputs = len(generators)
        self._wrap = _WRAP if tail_biting else 0

    def decode(self, beliefs: Array) -> Decoded:
        """Beliefs (rows, coded bits) in the encoder's order, with zero for a punctured bit."""
        rows, steps = len(beliefs), beliefs.shape[1] // self._outputs
        shaped = np.clip(beliefs, -_SUREST, _SUREST).reshape(rows, steps, self._outputs)
        out = Decoded(np.empty((rows, steps), np.uint8), np.empty(beliefs.shape), np.empty(rows))
        shaped = np.ascontiguousarray(shaped, np.float64)
        _forward_backward(shaped, self._labels, self._wrap, *out)
        return out


@float_kernel
def _forward_backward(
    beliefs: Array, labels: Array, wrap: int, bits: Array, extrinsic: Array, log_probability: Array
) -> None:
    """A state is the last inputs, the newest on top. States 2j and 2j + 1 lead to j and j + half.

    Every generator taps both ends, so two of those four branches have one label, and the other two
    its complement.
    """
    _, steps, outputs = beliefs.shape
    states, kinds = len(labels) // 2, 1 << outputs
    half, flip = states // 2, np.uint64(kinds - 1)
    gains, mass = np.empty((steps, kinds)), np.empty(kinds)
    alpha, beta, earlier = np.empty((steps + 1, states)), np.empty(states), np.empty(states)
    for row in range(len(beliefs)):
        for step in range(steps):
            for label in range(kinds):
                gain = 1.0
                for g in range(outputs):
                    gain *= 1 + (2 * (label >> g & 1) - 1) * beliefs[row, step, g]
                gains[step, label] = gain

        alpha[steps - wrap if wrap else 0] = 1 / states if wrap else 0
        alpha[0, 0], log_total = 1, 0.0
        for turn in range(-wrap, steps):
            step = turn + steps if turn < 0 else turn
            old, new, total = alpha[step], alpha[0 if turn == -1 else step + 1], 0.0
            for j in range(half):
                same, other = gains[step, labels[2 * j]], gains[step, labels[2 * j] ^ flip]
                low = old[2 * j] * same + old[2 * j + 1] * other
                high = old[2 * j] * other + old[2 * j + 1] * same
                new[j], new[j + half] = low, high
                total += low + high
            for state in range(states):
                new[state] /= total
            log_total += np.log(total) if turn >= 0 else 0

        beta[:] = 1 if wrap else 0
        beta[0] = 1
        for turn in range(steps + wrap - 1, -1, -1):
            step = turn - steps if turn >= steps else turn
            old, total, ones = alpha[step], 0.0, 0.0
            mass[:] = 0
            for j in range(half):
                label, low, high = labels[2 * j], beta[j], beta[j + half]
                same, other = gains[step, label], gains[step, label ^ flip]
                even, odd = same * low + other * high, other * low + same * high
                earlier[2 * j], earlier[2 * j + 1] = even, odd
                total += even + odd
                mass[label] += same * (old[2 * j] * low + old[2 * j + 1] * high)
                mass[label ^ flip] += other * (old[2 * j] * high + old[2 * j + 1] * low)
                ones += high * (old[2 * j] * other + old[2 * j + 1] * same)
            for state in range(states):
                beta[state] = earlier[state] / total
            if turn < steps:
                for g in range(outputs):
                    one, zero = 1e-300, 1e-300
                    for label in range(kinds):
                        one += mass[label] * (label >> g & 1)
                        zero += mass[label] * (~label >> g & 1)
                    bits[row, step] = 2 * ones > one + zero
                    one, zero = (
                        one * (1 - beliefs[row, step, g]),
                        zero * (1 + beliefs[row, step, g]),
                    )
                    extrinsic[row, step * outputs + g] = (one - zero) / (one + zero) * _SUREST

        state, log_path, path = 0, 0.0, 1.0
        for step in range(steps - wrap, steps):
            state = state >> 1 | bits[row, step] * half
        log_path += np.log(alpha[0, state])
        for step in range(steps):
            register = state | bits[row, step] * states
            state, path = register >> 1, path * gains[step, labels[register]]
            if step % 8 == 7:
                log_path, path = log_path + np.log(path), 1.0
        ends = 1 if wrap else alpha[steps, 0] + 1e-300
        log_probability[row] = log_path + np.log(path) - log_total - np.log(ends)
