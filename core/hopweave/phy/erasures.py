"""Erasure decoding: Gaussian elimination over GF(2), with the CRC as 16 more equations.

A coded bit is an equation in seven neighbouring bits of the message, so elimination never leaves a
sliding window of seven unknowns. An equation is one byte (bit 0 is the oldest unknown, and bit 7
the right-hand side), and the window's reduced row echelon form is one integer (byte p is the row
whose oldest unknown is p). Bits that the code leaves free are then fixed by the CRC.
"""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.convolutional import PAYLOAD_GENERATORS
from hopweave.phy.frame import CRC_BITS, FRAGMENT_BITS, TAIL_BITS
from hopweave.phy.payload import PayloadCode
from hopweave.phy.whitening import dewhiten

MIN_SPARE_CHECKS = 16
"""A payload is accepted only if this many equations beyond those that fix it hold too."""

SOLVED, UNDERDETERMINED, INCONSISTENT = 0, 1, 2

_EACH_ROW = 0x01_01_01_01_01_01_01
# For each generator, the rows that reduce its equation.
_REDUCERS = tuple(sum(0xFF << 8 * p for p in range(7) if g >> p & 1) for g in PAYLOAD_GENERATORS)
_LOWEST_BIT = np.array([max((row & -row).bit_length() - 1, 0) for row in range(128)], np.uint8)
_PARITY = (np.bitwise_count(np.arange(256)) & 1).astype(np.uint8)


class Solutions(NamedTuple):
    """One row per packet. The other fields mean something only where `status` is SOLVED."""

    status: Array
    payloads: Array
    spare_checks: Array
    """Equations beyond those that fix the payload, the CRC's included."""
    free_bits: Array
    """Bits that the convolutional code left to the CRC: each is one check of the CRC spent."""


def solve(code: PayloadCode, values: Array, known: Array) -> Solutions:
    """Find the only payload that fits the `known` bits of `values`, both uint64 (packets, L)."""
    if values.shape != known.shape or known.shape[1:] != code.masks.shape:
        raise ValueError(f"expected two arrays of shape (packets, {code.fragment_count})")
    status, messages, spare, free_bits = _solve(
        _signed(values), _signed(known), code.sources, code.syndromes, code.zero_syndrome
    )
    return Solutions(status, dewhiten(messages[:, :-2]), spare, free_bits)


def recoverable(code: PayloadCode, held: Array) -> Array:
    """Whether error-free fragments, bool (packets, L), reach ⌈μL⌉ and give an accepted payload.

    The code is linear, so the answer does not depend on the payload.
    """
    known = np.where(held, code.masks, np.uint64(0))
    enough = held.sum(axis=1) >= code.threshold
    known = _signed(known[enough])
    enough[enough] = (
        _solve(np.zeros_like(known), known, code.sources, code.syndromes, 0)[0] == SOLVED
    )
    return np.asarray(enough)


def checks_on_weakest_fragment(code: PayloadCode, known: Array) -> Array:
    """How many spare checks would test a packet's least tested fragment, were it foreign.

    Those are the CRC's and the fragment's own bits, less the bits left free without it.
    """
    packet, fragment = np.nonzero(known & code.masks)
    without = known[packet] & code.masks
    own = np.bitwise_count(without[np.arange(len(packet)), fragment])
    without[np.arange(len(packet)), fragment] = 0
    free_bits = _count_free_bits(_signed(without), code.sources, code.message_bits)
    weakest = np.full(len(known), FRAGMENT_BITS + CRC_BITS)
    np.minimum.at(weakest, packet, own + CRC_BITS - free_bits)
    return weakest


def _signed(fragments: Array) -> Array:
    # Numba turns arithmetic that mixes uint64 with int64 into floating point.
    return np.ascontiguousarray(fragments, np.uint64).view(np.int64)


@kernel
def _solve(
    values: Array, known: Array, sources: Array, syndromes: Array, zero_syndrome: int
) -> tuple[Array, Array, Array, Array]:
    bits = len(syndromes)
    status = np.empty(len(values), np.int8)
    messages = np.zeros((len(values), bits // 8), np.uint8)
    spare, free_bits = np.zeros(len(values), np.int64), np.zeros(len(values), np.int64)
    received = np.empty(3 * (bits + TAIL_BITS), np.uint8)
    rows = np.empty(bits + TAIL_BITS, np.uint8)
    free = np.empty(bits + 1, np.int64)
    for packet in range(len(values)):
        heard = _deinterleave(values[packet], known[packet], sources, received)
        spare[packet] = heard - (bits - CRC_BITS)
        if not _eliminate(received, rows):
            status[packet] = INCONSISTENT
            continue
        count = 0
        for bit in range(bits):
            free[count] = bit
            count += rows[bit + TAIL_BITS] == 0
        free_bits[packet] = count
        status[packet] = _apply_crc(
            rows[TAIL_BITS:], free[:count], syndromes, zero_syndrome, messages[packet]
        )
        if status[packet] == SOLVED and spare[packet] < MIN_SPARE_CHECKS:
            status[packet] = UNDERDETERMINED
    return status, messages, spare, free_bits


@kernel
def _count_free_bits(known: Array, sources: Array, bits: int) -> Array:
    free_bits, zeros = np.zeros(len(known), np.int64), np.zeros(known.shape[1], np.int64)
    received = np.empty(3 * (bits + TAIL_BITS), np.uint8)
    rows = np.empty(bits + TAIL_BITS, np.uint8)
    for packet in range(len(known)):
        _deinterleave(zeros, known[packet], sources, received)
        _eliminate(received, rows)
        for row in rows:
            free_bits[packet] += row == 0
    return free_bits


@kernel
def _deinterleave(values: Array, known: Array, sources: Array, received: Array) -> int:
    """Give each output of the encoder bit 0 if it is known, and its value at bit 7. Count those."""
    received[:] = 0
    heard = 0
    for fragment in range(len(values)):
        if known[fragment]:
            value, mask, first = values[fragment], known[fragment], FRAGMENT_BITS * fragment
            for bit in range(min(FRAGMENT_BITS, len(sources) - first)):
                shift = FRAGMENT_BITS - 1 - bit
                source = np.uint64(sources[np.uint64(first + bit)])
                received[source] = (mask >> shift & 1) | (value >> shift & 1) << 7
                heard += mask >> shift & 1
    return heard


@kernel
def _eliminate(received: Array, rows: Array) -> bool:
    """Write the row that leaves the window at each step, or return False on a contradiction."""
    steps = len(rows)
    # The encoder starts in the zero state, which is six equations.
    window = np.int64(0x20_10_08_04_02_01)
    for step in range(steps):
        if step >= steps - TAIL_BITS:
            window = window & ~(_EACH_ROW << 6) | 0x40 << 48
        for output in range(3):
            symbol = np.int64(received[np.uint64(3 * step + output)])
            if symbol & 1:
                row = window & _REDUCERS[output]
                row ^= row >> 32
                row ^= row >> 16
                row = (row ^ row >> 8 ^ PAYLOAD_GENERATORS[output] ^ symbol & 0x80) & 0xFF
                if row == 0x80:
                    return False
                pivot = np.int64(_LOWEST_BIT[row & 0x7F])
                window ^= ((window >> pivot & _EACH_ROW) | 1 << 8 * pivot) * row
        rows[step] = window & 0xFF
        window = (window >> 9 & 0x3F * _EACH_ROW) | (window >> 8 & 0x80 * _EACH_ROW)
    return True


@kernel
def _substitute(rows: Array, last: int, constant: int, syndromes: Array, message: Array) -> int:
    """Work the message out backwards from bit `last`, and return its syndrome.

    With `constant` 0x80 that is the solution with every free bit zero. With 0 it is what setting
    the free bit `last` adds to any solution.
    """
    message[:] = 0
    later = np.int64(rows[last] >> 7) if constant else 1
    syndrome = syndromes[last] & -later
    message[last >> 3] = later << (~last & 7)
    for bit in range(last - 1, -1, -1):
        at = np.uint64(bit)
        value = np.int64(_PARITY[rows[at] & (later << 1 & 0x7E | constant)])
        later = later << 1 | value
        syndrome ^= syndromes[at] & -value
        message[at >> np.uint64(3)] |= value << (~bit & 7)
        if not constant and not later & 0x3F:
            break
    return int(syndrome)


@kernel
def _apply_crc(
    rows: Array, free: Array, syndromes: Array, zero_syndrome: int, message: Array
) -> int:
    if len(free) > CRC_BITS:
        return UNDERDETERMINED
    syndrome = zero_syndrome ^ _substitute(rows, len(rows) - 1, 0x80, syndromes, message)
    if len(free):
        changes = np.empty((len(free), len(message)), np.uint8)
        # Each entry is a syndrome and, above it, the free bits that add up to it.
        basis = np.empty(len(free), np.int64)
        for index in range(len(free)):
            entry = _substitute(rows, free[index], 0, syndromes, changes[index])
            entry |= 1 << CRC_BITS + index
            for earlier in basis[:index]:
                if entry & earlier & -earlier:
                    entry ^= earlier
            if not entry & 0xFFFF:
                return UNDERDETERMINED
            basis[index] = entry
            if syndrome & entry & -entry:
                syndrome ^= entry
        for index in range(len(free)):
            if syndrome >> CRC_BITS + index & 1:
                message ^= changes[index]
    return INCONSISTENT if syndrome & 0xFFFF else SOLVED
