"""From several radios' symbols of one fragment to one stronger reading of it.

Each radio has its own phase. Turning the copies to one phase before they are added is worth about
two decibels over adding their bits' log-likelihood ratios, since a bit is the product of two noisy
signs. A copy that does not resemble the rest is another packet's, or the rest are. It is then kept
as a reading of its own, and the code decides between them: see `decoding`.
"""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.frame import FRAGMENT_BITS
from hopweave.receiver.matched_filter import SYMBOL_POWER
from hopweave.wire.soft import SYMBOLS

FOREIGN = 0.01
"""How likely a copy is taken to be another packet's, before anything is known of it."""

_INDEPENDENT_SYMBOLS = 36.0
"""Neighbours share their noise, so a burst's 50 count for fewer."""
_ABSENT = 0.1
"""The odds that a weak copy holds nothing of the burst, whatever its radio made of it."""
_MOST_ALIKE = 0.8
"""Quantising, and errors of time and frequency, keep even strong copies from being more alike."""


class SymbolCopies(NamedTuple):
    packet: Array
    """A row of the packets being decoded."""
    fragment: Array
    sinr: Array
    symbols: Array
    """complex64 (copies, 50), over the amplitude of noise and interference."""


class BitCopies(NamedTuple):
    packet: Array
    fragment: Array
    llrs: Array
    """(copies, 48)."""


_NO_ROWS = np.empty(0, np.int64)
NO_SYMBOLS = SymbolCopies(_NO_ROWS, _NO_ROWS, np.empty(0), np.empty((0, SYMBOLS), np.complex64))
NO_BITS = BitCopies(_NO_ROWS, _NO_ROWS, np.empty((0, FRAGMENT_BITS), np.float32))


class Readings(NamedTuple):
    slots: Array
    """Each reading's packet times the number of fragments, plus its fragment."""
    sums: Array
    """complex64 (readings, 50). At the right phase, the real part is a quarter of a sign's LLR."""
    of_copy: Array
    """The reading that each copy went into."""


def align(copies: SymbolCopies, fragment_count: int) -> Readings:
    if copies.symbols.shape != (len(copies.sinr), SYMBOLS):
        raise ValueError(f"expected {SYMBOLS} symbols for each copy")
    slots = copies.packet.astype(np.int64) * fragment_count + copies.fragment
    symbols = np.ascontiguousarray(copies.symbols, np.complex64)
    sums, of_copy = np.zeros_like(symbols), np.zeros(len(slots), np.int64)
    order = np.lexsort((-copies.sinr, slots))
    count = _align(order, slots, copies.sinr.astype(float), symbols, sums, of_copy)
    reading_slots = np.zeros(count, np.int64)
    reading_slots[of_copy] = slots
    return Readings(reading_slots, sums[:count], of_copy)


def information_bits(sinr: Array) -> Array:
    """Roughly what one bit on the air tells, at this total Es/N0: the capacity of its sign."""
    return np.asarray(-np.expm1(-1.3 * sinr))


def sinr_from_power(symbols: Array, present: Array) -> Array:
    """Each burst's Es/N0, for bursts (..., fragments, 50) that one radio has of one packet.

    A weak burst's power is mostly noise, so the estimate leans on the packet's other bursts: it is
    close to the posterior mean under Rayleigh fading. `present` is how many symbols each has.
    """
    parts = symbols.view(np.float32)
    measured = (np.einsum("...k,...k", parts, parts) / present - 1) / SYMBOL_POWER
    mean = np.maximum(np.average(measured, -1, present, keepdims=True), 0.01)
    variance = (1 + 2.8 * np.minimum(mean, 1)) / (SYMBOL_POWER * present)
    shifted = measured - variance / mean
    return np.asarray((shifted + np.sqrt(shifted**2 + 3 * variance)) / 2)


@float_kernel
def _compare(symbols: Array, sinr: float, total: Array, total_sinr: float) -> tuple[complex, float]:
    """The weight with which a copy joins a sum, and the log-odds that they are of one burst."""
    product, own, other = np.complex64(0), np.float32(1e-9), np.float32(1e-9)
    for k in range(len(symbols)):
        product += total[k] * symbols[k].conjugate()
        own += symbols[k].real ** 2 + symbols[k].imag ** 2
        other += total[k].real ** 2 + total[k].imag ** 2
    noisiness = (1 + 1 / (SYMBOL_POWER * sinr)) * (1 + 1 / (SYMBOL_POWER * total_sinr))
    expected = min(noisiness**-0.5, _MOST_ALIKE)
    scale, size = 2 * _INDEPENDENT_SYMBOLS * expected / (1 - expected**2), abs(product) + 1e-20
    sureness = scale * size / np.sqrt(own * other)
    # Close to log I0 and to I1 / I0, for the von Mises belief about the phase.
    root = np.sqrt(sureness**2 + 1)
    odds = root - 1 - 0.5 * np.log(root) - scale * expected
    odds -= _INDEPENDENT_SYMBOLS * np.log(1 - expected**2)
    shrink = sureness / (0.5 + np.sqrt(sureness**2 + 2.25))
    shrink /= 1 + _ABSENT * np.exp(min(-odds, 50))
    return np.sqrt(sinr) * shrink * product / size, odds


@float_kernel
def _align(
    order: Array, slots: Array, sinr: Array, symbols: Array, sums: Array, of_copy: Array
) -> int:
    """Strongest first, each copy joins the reading of its fragment that it is most like, if any."""
    strengths, count, first, slot = np.zeros(len(order)), 0, 0, -1
    for row in order:
        if slots[row] != slot:
            slot, first = slots[row], count
        best, weight, best_odds = count, complex(np.sqrt(sinr[row])), np.log(FOREIGN)
        for reading in range(first, count):
            turned, odds = _compare(symbols[row], sinr[row], sums[reading], strengths[reading])
            if odds > best_odds:
                best, weight, best_odds = reading, turned, odds
        count, of_copy[row] = max(count, best + 1), best
        strengths[best] += abs(weight) ** 2 + 1e-9
        for k in range(symbols.shape[1]):
            sums[best, k] += np.complex64(weight) * symbols[row, k]
    return count
