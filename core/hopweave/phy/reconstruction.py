"""From the copies that gateways heard to payloads, in three stages.

1. Solve for the erasures, with the bits on which all copies agree.
2. Where that is contradictory, leave out fragments that may be another packet's.
3. Where that fails too, take the trouble for bit errors and run the soft Viterbi decoder.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy import erasures, fragments
from hopweave.phy.copies import (
    HARD_BIT,
    FragmentCopies,
    summed_soft_bits,
    trial_sets,
    unanimous_bits,
)
from hopweave.phy.frame import FRAGMENT_BITS, MAX_FRAGMENTS
from hopweave.phy.payload import PayloadCode, encode_payloads, group_by_code, payload_code
from hopweave.phy.viterbi import decode_soft

# A foreign fragment passes the checks almost only when few checks are spare and the CRC was mostly
# spent on erasures. Beyond these bounds, that has a chance of less than one in a million.
_AMPLE_CHECKS = 72
_FAIR_CHECKS = 40
_FAIR_FREE_BITS = 8
# Within those bounds, the checks that bear on each fragment are counted, and must reach this.
_CHECKS_PER_FRAGMENT = 10

# Trials take memory, so doubtful packets go through them this many at a time.
_REPAIR_BATCH = 256
_MOST_ERASED = 5
_EARLY_SPARE = 4
_LEAST_SOFT_BITS = (1, HARD_BIT // 4, HARD_BIT // 2)

_LOG2_FACTORIALS = np.cumsum(np.log2(np.arange(MAX_FRAGMENTS * FRAGMENT_BITS + 2).clip(1)))


class Verdict(IntEnum):
    CERTAIN = 0
    ACCEPTED = 1
    """The only payload that fits, with 16 checks to spare. One more fragment is worth a wait."""
    UNVERIFIABLE = 2
    """The same, but hardly any check would notice if one of its fragments were foreign."""
    TOO_FEW = 3
    """Fewer than ⌈μL⌉ distinct fragments."""
    UNDERDETERMINED = 4
    """Several payloads fit, or too few checks are left over."""
    INCONSISTENT = 5
    """No payload fits."""


class Reconstruction(NamedTuple):
    verdicts: Array
    """int64 (packets,), of `Verdict`."""
    payloads: Array
    """uint8 (packets, bytes). A row means something only up to the verdict UNVERIFIABLE."""
    flawless: Array | None = None
    """bool (packets,): whether every copy is known to agree with that payload."""


def reconstruct(
    code: PayloadCode, copies: FragmentCopies, packets: int, *, early: bool = False
) -> Reconstruction:
    """Reconstruct a batch of packets that share one length and coding rate.

    `early` is for packets that will be tried again. Only the verdict CERTAIN then means anything.
    """
    values, known, held, disputed = unanimous_bits(copies, packets, code.masks)
    if (enough := held >= code.threshold).all():
        verdicts, payloads, _ = _solve_erasures(code, values, known, early)
    else:
        verdicts = np.full(packets, Verdict.TOO_FEW, np.int64)
        payloads = np.zeros((packets, code.payload_bytes), np.uint8)
        solved = _solve_erasures(code, values[enough], known[enough], early)
        verdicts[enough], payloads[enough] = solved.verdicts, solved.payloads
        disputed &= enough

    flawless = ~(disputed | (verdicts == Verdict.INCONSISTENT))
    if flawless.all():
        return Reconstruction(verdicts, payloads, flawless)
    for stage in (_leave_out_fragments, _correct_bit_errors):
        doubtful = np.flatnonzero(
            (verdicts == Verdict.INCONSISTENT) | disputed & (verdicts > Verdict.ACCEPTED)
        )
        if early and stage is _correct_bit_errors and copies.soft is None:
            # One more fragment usually lets a foreign one be left out, which is far cheaper.
            doubtful = doubtful[held[doubtful] >= code.threshold + _EARLY_SPARE]
        for first in range(0, len(doubtful), _REPAIR_BATCH):
            rows = doubtful[first : first + _REPAIR_BATCH]
            wanted = np.zeros(packets, bool)
            wanted[rows] = True
            retry = stage(code, copies.of_packets(wanted), len(rows), early)
            won = retry.verdicts <= Verdict.ACCEPTED
            verdicts[rows[won]], payloads[rows[won]] = retry.verdicts[won], retry.payloads[won]
    return Reconstruction(verdicts, payloads, flawless)


def reconstruct_mixed(
    words: Array, copies: FragmentCopies, *, early: bool = False
) -> tuple[Array, list[bytes], Array]:
    """Reconstruct packets of any lengths and coding rates, given by their header words.

    Returns the verdicts, the payloads, and which are flawless.
    """
    verdicts, payloads = np.empty(len(words), np.int64), [b""] * len(words)
    flawless = np.empty(len(words), bool)
    for code, wanted in group_by_code(words):
        (rows,), size = wanted.nonzero(), code.payload_bytes
        some = copies if len(rows) == len(words) else copies.of_packets(wanted)
        verdicts[rows], found, flawless[rows] = reconstruct(code, some, len(rows), early=early)
        data = found.tobytes()
        for at, row in enumerate(rows.tolist()):
            payloads[row] = data[at * size : (at + 1) * size]
    return verdicts, payloads, flawless


def compile_kernels() -> None:
    """Take a packet through every stage, so that nothing is compiled in mid-traffic."""
    code, first = payload_code(1, 3), np.zeros(1, np.int64)
    copies = FragmentCopies(first, first, code.masks[:1], code.masks[:1])
    unanimous_bits(copies, 1, code.masks)
    _leave_out_fragments(code, copies, 1, False)
    _correct_bit_errors(code, copies, 1, False)
    erasures.checks_on_weakest_fragment(code, code.masks[None])


def _solve_erasures(code: PayloadCode, values: Array, known: Array, early: bool) -> Reconstruction:
    solutions = erasures.solve(code, values, known)
    verdicts = _judge(solutions.status, solutions.spare_checks, solutions.free_bits)
    if not early and len(marginal := (verdicts == Verdict.ACCEPTED).nonzero()[0]):
        checks = erasures.checks_on_weakest_fragment(code, known[marginal])
        verdicts[marginal[checks < _CHECKS_PER_FRAGMENT]] = Verdict.UNVERIFIABLE
    return Reconstruction(verdicts, solutions.payloads)


@kernel
def _judge(status: Array, spare_checks: Array, free_bits: Array) -> Array:
    verdicts = np.empty(len(status), np.int64)
    for row in range(len(status)):
        spare, free = spare_checks[row], free_bits[row]
        if status[row] == erasures.INCONSISTENT:
            verdicts[row] = Verdict.INCONSISTENT.value
        elif status[row] == erasures.UNDERDETERMINED:
            verdicts[row] = Verdict.UNDERDETERMINED.value
        elif spare >= _AMPLE_CHECKS or (spare >= _FAIR_CHECKS and free <= _FAIR_FREE_BITS):
            verdicts[row] = Verdict.CERTAIN.value
        else:
            verdicts[row] = Verdict.ACCEPTED.value
    return verdicts


def _leave_out_fragments(
    code: PayloadCode, copies: FragmentCopies, packets: int, early: bool
) -> Reconstruction:
    owners, values, known = trial_sets(copies, packets, code.masks, code.threshold)
    judged, found, _ = _solve_erasures(code, values, known, early)
    solved = judged <= Verdict.ACCEPTED
    owners, found = owners[solved], found[solved]
    verdicts = np.full(packets, Verdict.INCONSISTENT, np.int64)
    np.minimum.at(verdicts, owners, judged[solved])
    payloads = np.zeros((packets, code.payload_bytes), np.uint8)
    payloads[owners] = found
    # Trials that give different payloads cannot both be trusted.
    verdicts[owners[(payloads[owners] != found).any(axis=1)]] = Verdict.INCONSISTENT
    return Reconstruction(verdicts, payloads)


def _correct_bit_errors(
    code: PayloadCode, copies: FragmentCopies, packets: int, _early: bool
) -> Reconstruction:
    soft = summed_soft_bits(copies, packets, code.masks)
    payloads, checked = _decode_without_the_worst(code, soft)
    verdicts = np.full(packets, Verdict.INCONSISTENT, np.int64)
    if checked.any():
        soft = soft[checked]
        sent = encode_payloads(payloads[checked], code.coding_rate)
        known = fragments.from_bits(soft != 0)
        errors = (fragments.from_bits(soft > 0) ^ sent) & known
        # Viterbi guesses where bits are missing, so the bits it kept must fix the payload alone.
        unique = erasures.solve(code, sent, known & ~errors).status == erasures.SOLVED
        # Weak bits may be counted as erased instead, where that leaves more checks.
        counted = [fragments.from_bits(np.abs(soft) >= least) for least in _LEAST_SOFT_BITS]
        spare = np.max([_checks_left(code, bits, bits & errors) for bits in counted], axis=0)
        verdicts[checked] = np.select(
            [unique & (spare >= _AMPLE_CHECKS), unique & (spare >= erasures.MIN_SPARE_CHECKS)],
            [Verdict.CERTAIN, Verdict.ACCEPTED],
            Verdict.INCONSISTENT,
        )
    return Reconstruction(verdicts, payloads)


def _decode_without_the_worst(code: PayloadCode, soft: Array) -> tuple[Array, Array]:
    """Even a failed decoding tends to contradict a foreign fragment most. Erase that, and retry."""
    payloads, checked = decode_soft(code, soft)
    rows = np.flatnonzero(~checked)
    soft = soft[rows]
    for _ in range(_MOST_ERASED):
        spare = soft.any(axis=2).sum(axis=1) > code.threshold + 1
        rows, soft = rows[spare], soft[spare]
        if not len(rows):
            break
        likeliest = fragments.to_bits(encode_payloads(payloads[rows], code.coding_rate))
        errors = ((soft > 0) != likeliest) & (soft != 0)
        soft[np.arange(len(rows)), errors.sum(axis=2).argmax(axis=1)] = 0
        payloads[rows], checked[rows] = decode_soft(code, soft)
        rows, soft = rows[~checked[rows]], soft[~checked[rows]]
    return payloads, checked


def _checks_left(code: PayloadCode, known: Array, mistaken: Array) -> Array:
    """The spare checks, less those spent on saying where the errors are.

    The arguments are masks, uint64 (packets, L). The errors are described in the cheapest way:
    the k worst fragments are disowned, and the rest have scattered errors.
    """
    bits, errors, count = np.bitwise_count(known), np.bitwise_count(mistaken), code.fragment_count
    best_first = np.argsort(errors, axis=1)
    kept = np.take_along_axis(bits, best_first, axis=1).cumsum(axis=1, dtype=np.int64)
    wrong = np.take_along_axis(errors, best_first, axis=1).cumsum(axis=1, dtype=np.int64)
    scattered = _LOG2_FACTORIALS[kept] - _LOG2_FACTORIALS[wrong] - _LOG2_FACTORIALS[kept - wrong]
    disowned = np.arange(count)[::-1] * math.log2(count)
    return np.asarray((kept - scattered - disowned).max(axis=1) - 8 * code.payload_bytes)
