"""Decide what becomes of packets. It does no I/O, and is told the time."""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import header
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.reconstruction import Verdict, reconstruct_mixed
from hopweave.v1 import uplink_pb2
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_controller.copies import Pool
from hopweave_controller.timing import Timing

_REASONS = {
    Verdict.UNVERIFIABLE: uplink_pb2.LOSS_REASON_UNVERIFIABLE,
    Verdict.TOO_FEW: uplink_pb2.LOSS_REASON_TOO_FEW_FRAGMENTS,
    Verdict.UNDERDETERMINED: uplink_pb2.LOSS_REASON_UNDERDETERMINED,
    Verdict.INCONSISTENT: uplink_pb2.LOSS_REASON_INCONSISTENT,
}
# Far gateways hear a few fragments at most, so they are asked only if a few would do.
_WIDENING_GAP = 4


class Decisions(NamedTuple):
    """The keys and elements are rows of the pool."""

    payloads: dict[int, bytes]
    losses: dict[int, uplink_pb2.LossReason]
    nearly: list[int]
    """The packets that are still a little short, well after their end."""


def decide(pool: Pool, now_ms: int, timing: Timing, spare: Array | int = 0) -> Decisions:
    """`spare` is how many fragments beyond ⌈μL⌉ each packet needs."""
    gap = header.fragment_thresholds(pool.orders.word) + spare - pool.distinct
    settled_ms = now_ms - np.array([packet.settles_ms for packet in pool.packets], np.int64)
    verdicts, payloads = np.full(len(pool), Verdict.TOO_FEW), {}
    if len(tried := np.flatnonzero(gap <= 0)):
        owners, records = pool.owners, pool.records
        rows = (records["fragment"] < FIRST_HEADER_COPY) & (gap <= 0)[owners]
        copies = FragmentCopies(
            tried.searchsorted(owners[rows]),
            records["fragment"][rows].astype(np.int64),
            records["bits"][rows],
            records["gateway"][rows],
            None if pool.soft_bits is None else pool.soft_bits[rows],
        )
        early = bool(settled_ms[tried].max() < 0)
        verdicts[tried], found = reconstruct_mixed(pool.orders.word[tried], copies, early=early)
        payloads = dict(zip(tried.tolist(), found, strict=True))
    delivered = verdicts <= np.where(settled_ms >= 0, Verdict.ACCEPTED, Verdict.CERTAIN)
    lost = ~delivered & (settled_ms >= timing.hold_ms)
    nearly = ~delivered & ~lost & (settled_ms >= timing.widen_ms) & (gap <= _WIDENING_GAP)
    return Decisions(
        {row: payloads[row] for row in np.flatnonzero(delivered).tolist()},
        {
            row: _REASONS[verdicts[row]]
            if pool.distinct[row]
            else uplink_pb2.LOSS_REASON_NO_FRAGMENTS
            for row in np.flatnonzero(lost).tolist()
        },
        np.flatnonzero(nearly).tolist(),
    )
