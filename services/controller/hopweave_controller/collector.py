"""Decide what becomes of packets. It does no I/O, and is told the time."""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.header import fragment_thresholds
from hopweave.phy.reconstruction import Verdict, reconstruct_mixed
from hopweave.v1 import uplink_pb2
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_controller.copies import Pool
from hopweave_controller.packet import fragment_of
from hopweave_controller.timing import Timing

_REASONS = {
    Verdict.UNVERIFIABLE: uplink_pb2.LOSS_REASON_UNVERIFIABLE,
    Verdict.TOO_FEW: uplink_pb2.LOSS_REASON_TOO_FEW_FRAGMENTS,
    Verdict.UNDERDETERMINED: uplink_pb2.LOSS_REASON_UNDERDETERMINED,
    Verdict.INCONSISTENT: uplink_pb2.LOSS_REASON_INCONSISTENT,
}
_CERTAIN, _ACCEPTED = int(Verdict.CERTAIN), int(Verdict.ACCEPTED)
# Far gateways hear a few fragments at most, so they are asked only if a few would do.
_WIDENING_GAP = 4


class Decisions(NamedTuple):
    """The keys and elements are rows of the pool."""

    payloads: dict[int, bytes]
    losses: dict[int, uplink_pb2.LossReason]
    nearly: list[int]
    """The packets that are still a little short, well after their end."""
    flawed: list[int]
    """Those with a payload that some of their copies may contradict."""


def decide(pool: Pool, now_ms: int, timing: Timing, spare: Array | int = 0) -> Decisions:
    """`spare` is how many fragments beyond ⌈μL⌉ each packet needs."""
    gaps, tried, copies = _enough(pool.table, pool.bounds, pool.words, pool.distinct - spare)
    settled_ms = [now_ms - packet.settles_ms for packet in pool.packets]
    decisions, verdicts = Decisions({}, {}, [], []), {}
    if rows := tried.tolist():
        owners, fragments, bits, gateways, records = copies
        soft_bits = None if pool.soft_bits is None else pool.soft_bits[records]
        judged, payloads, flawless = reconstruct_mixed(
            pool.words[tried],
            FragmentCopies(
                owners, fragments, bits.view(np.uint64), gateways.view(np.uint64), soft_bits
            ),
            early=max([settled_ms[row] for row in rows]) < 0,
        )
        verdicts = dict(zip(rows, judged.tolist(), strict=True))
        for row, payload, is_flawless in zip(rows, payloads, flawless.tolist(), strict=True):
            if verdicts[row] <= (_ACCEPTED if settled_ms[row] >= 0 else _CERTAIN):
                decisions.payloads[row] = payload
                if not is_flawless:
                    decisions.flawed.append(row)
    widen_ms = timing.widen_ms
    for row in [row for row, since_ms in enumerate(settled_ms) if since_ms >= widen_ms]:
        if row in decisions.payloads:
            continue
        if settled_ms[row] >= timing.hold_ms:
            reason = _REASONS[verdicts.get(row, Verdict.TOO_FEW)]
            decisions.losses[row] = (
                reason if pool.distinct[row] else uplink_pb2.LOSS_REASON_NO_FRAGMENTS
            )
        elif gaps[row] <= _WIDENING_GAP:
            decisions.nearly.append(row)
    return decisions


@kernel
def _enough(
    records: Array, bounds: Array, words: Array, usable: Array
) -> tuple[Array, Array, Array]:
    """Returns how many fragments each packet lacks, those that lack none, and their copies.

    The rows of the copies are those of `FragmentCopies`, and then their records' numbers.
    """
    gaps, tried = np.empty(len(words), np.int64), np.empty(len(words), np.int64)
    copies, packets, count = np.empty((5, len(records)), np.int64), 0, 0
    for packet in range(len(words)):
        gaps[packet] = fragment_thresholds(words[packet]) - usable[packet]
        if gaps[packet] <= 0:
            for row in range(bounds[packet], bounds[packet + 1]):
                fragment = fragment_of(records[row, 2])
                if fragment < FIRST_HEADER_COPY:
                    copies[0, count], copies[1, count], copies[4, count] = packets, fragment, row
                    copies[2, count], copies[3, count] = records[row, 1], records[row, 0]
                    count += 1
            tried[packets] = packet
            packets += 1
    return gaps, tried[:packets], copies[:, :count]
