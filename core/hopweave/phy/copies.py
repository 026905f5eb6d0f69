"""The copies of fragments that gateways heard, and ways to combine them."""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel, stack
from hopweave.phy import fragments
from hopweave.phy.frame import FRAGMENT_BITS

HARD_BIT = 32
"""The soft value given to a bit that came without one."""

_SWAPS = 16
_PAIRED = 6


class FragmentCopies(NamedTuple):
    """One row per copy, with the rows of a packet next to each other."""

    packet: Array
    """int64: which packet of the batch, in ascending order."""
    fragment: Array
    """int64: the fragment's number."""
    bits: Array
    """uint64: the fragment, or the signs of its soft bits."""
    gateway: Array
    """uint64: who heard it."""
    soft: Array | None = None
    """int8 (copies, 48). A row of zeros stands for a copy without soft bits."""

    def of_packets(self, wanted: Array) -> "FragmentCopies":
        """The copies of the packets marked in a mask, with those packets numbered anew."""
        if wanted.all():
            return self
        rows = wanted[self.packet]
        return FragmentCopies(
            (np.cumsum(wanted) - 1)[self.packet[rows]],
            self.fragment[rows],
            self.bits[rows],
            self.gateway[rows],
            None if self.soft is None else self.soft[rows],
        )


class Agreement(NamedTuple):
    values: Array
    known: Array
    """The bits on which all copies agree. Both are uint64 (packets, L)."""
    held: Array
    """How many distinct fragments each packet has."""
    disputed: Array
    """Whether any bit of those is not known."""


def unanimous_bits(copies: FragmentCopies, packets: int, masks: Array) -> Agreement:
    columns = [copies.packet, copies.fragment, copies.bits]
    if copies.soft is not None:
        columns.append(fragments.from_bits(copies.soft != 0))
    values, known, held, disputed, fit = _agree(stack(*columns), packets, masks.view(np.int64))
    if not fit:
        raise ValueError(f"expected {packets} packets of only {len(masks)} fragments")
    return Agreement(values.view(np.uint64), known.view(np.uint64), held, disputed)


@kernel
def _agree(copies: Array, packets: int, masks: Array) -> tuple[Array, Array, Array, Array, bool]:
    """A fourth row, where it is not zero, has the bits that a copy gives."""
    ones, known = (
        np.zeros((packets, len(masks)), np.int64),
        np.zeros((packets, len(masks)), np.int64),
    )
    held, disputed = np.zeros(packets, np.int64), np.zeros(packets, np.bool_)
    for copy in range(copies.shape[1]):
        packet, fragment, bits = copies[0, copy], copies[1, copy], copies[2, copy]
        if not (0 <= packet < packets and 0 <= fragment < len(masks)):
            return ones, known, held, disputed, False
        heard = masks[fragment] & (copies[3, copy] if len(copies) > 3 and copies[3, copy] else -1)
        ones[packet, fragment] |= bits & heard
        known[packet, fragment] |= ~bits & heard
    for packet in range(packets):
        for fragment in range(len(masks)):
            is_held = (ones[packet, fragment] | known[packet, fragment]) != 0
            known[packet, fragment] ^= ones[packet, fragment]
            held[packet] += is_held
            disputed[packet] |= is_held and known[packet, fragment] != masks[fragment]
    return ones, known, held, disputed, True


def summed_soft_bits(copies: FragmentCopies, packets: int, masks: Array) -> Array:
    """The copies of each fragment added up: int8 (packets, L, 48)."""
    soft = (2 * fragments.to_bits(copies.bits).astype(np.int32) - 1) * HARD_BIT
    if copies.soft is not None:
        soft = np.where(copies.soft.any(axis=1, keepdims=True), copies.soft, soft)
    sums = np.zeros((packets, len(masks), FRAGMENT_BITS), np.int32)
    np.add.at(sums, (copies.packet, copies.fragment), soft)
    return np.asarray(sums.clip(-127, 127) * fragments.to_bits(masks), np.int8)


def trial_sets(
    copies: FragmentCopies, packets: int, masks: Array, threshold: int
) -> tuple[Array, ...]:
    """Sets of fragments that leave out the likeliest foreign ones.

    Returns the packet of each trial, and its values and known bits, uint64 (trials, L).
    """
    owners, values, known = _trial_sets(
        np.searchsorted(copies.packet, np.arange(packets + 1)),
        copies.fragment.astype(np.int64),
        (copies.bits & masks[copies.fragment]).view(np.int64),
        copies.gateway.astype(np.uint64),
        len(masks),
        threshold,
    )
    return owners, values.view(np.uint64), known.view(np.uint64)


@kernel
def _trust(fragment: Array, bits: Array, gateway: Array) -> Array:
    """A foreign burst usually comes from a gateway that heard little else of the packet.

    So a copy weighs as much as its gateway supplied, and equal copies pool their weight.
    """
    weight, trust = np.zeros(len(bits), np.int64), np.zeros(len(bits), np.int64)
    for i in range(len(bits)):
        for j in range(len(bits)):
            weight[i] += gateway[i] == gateway[j]
    for i in range(len(bits)):
        for j in range(len(bits)):
            trust[i] += weight[j] * ((fragment[i] == fragment[j]) & (bits[i] == bits[j]))
    return trust


@kernel
def _trial_sets(
    bounds: Array, fragment: Array, bits: Array, gateway: Array, count: int, threshold: int
) -> tuple[Array, Array, Array]:
    most = (len(bounds) - 1) * (1 + _SWAPS + 2 * count + _PAIRED * _PAIRED // 2)
    owners = np.empty(most, np.int64)
    values, known = np.empty((most, count), np.int64), np.empty((most, count), np.int64)
    trial = 0
    for packet in range(len(bounds) - 1):
        start, end = bounds[packet], bounds[packet + 1]
        trust = _trust(fragment[start:end], bits[start:end], gateway[start:end])

        # The first trial takes the most trusted copy of each fragment, or what rivals share.
        base, best = trial, np.zeros(count, np.int64)
        values[base], known[base] = 0, 0
        for copy in range(start, end):
            f = fragment[copy]
            if trust[copy - start] > best[f]:
                best[f], values[base, f], known[base, f] = trust[copy - start], bits[copy], -1
            elif trust[copy - start] == best[f]:
                known[base, f] &= ~(values[base, f] ^ bits[copy])
        trial += 1

        # The others change it: another copy, or fewer fragments, the least trusted going first.
        for copy in range(start, end):
            f = fragment[copy]
            if trial - base <= _SWAPS and (bits[copy] != values[base, f] or known[base, f] != -1):
                values[trial], known[trial] = values[base], known[base]
                values[trial, f], known[trial, f] = bits[copy], -1
                trial += 1
        held = 0
        for f in range(count):
            held += best[f] != 0
        doubted = np.empty(held, np.int64)
        for rank in range(held - 1, -1, -1):
            top = 0
            for f in range(count):
                top = f if best[f] > best[top] else top
            doubted[rank], best[top] = top, 0
        for rank in range(held if held > threshold else 0):
            for other in range(rank + 1):
                if other == rank or (rank < _PAIRED and held - 2 >= threshold):
                    values[trial], known[trial] = values[base], known[base]
                    known[trial, doubted[rank]] = known[trial, doubted[other]] = 0
                    trial += 1
            if 2 <= rank < held - threshold:
                values[trial], known[trial] = values[base], known[base]
                for other in range(rank + 1):
                    known[trial, doubted[other]] = 0
                trial += 1
        owners[base:trial] = packet
    return owners[:trial], values[:trial], known[:trial]
