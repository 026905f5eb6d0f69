"""Decide what becomes of packets. It does no I/O, and is told the time."""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments, header
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.reconstruction import Verdict, reconstruct_mixed
from hopweave.v1 import uplink_pb2
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_controller.storage.records import OpenPackets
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
    """The keys and elements are rows of the packets that were decided on."""

    payloads: dict[int, bytes]
    losses: dict[int, uplink_pb2.LossReason]
    nearly: Array
    """The packets that are still a little short, well after their end."""


def decide(packets: OpenPackets, now_ms: int, timing: Timing) -> Decisions:
    rows = packets.records["fragment"] < FIRST_HEADER_COPY
    copies = FragmentCopies(
        packets.owners[rows],
        packets.records["fragment"][rows].astype(np.int64),
        fragments.from_bytes(packets.records["bits"])[rows],
        packets.records["gateway"][rows],
        None if packets.soft_bits is None else packets.soft_bits[rows],
    )
    verdicts, payloads = reconstruct_mixed(packets.orders.word, copies)
    settled_ms = now_ms - packets.settles_ms
    delivered = (verdicts == Verdict.CERTAIN) | (verdicts == Verdict.ACCEPTED) & (settled_ms >= 0)
    lost = ~delivered & (settled_ms >= timing.hold_ms)
    gap = header.fragment_thresholds(packets.orders.word) - packets.distinct
    nearly = ~delivered & ~lost & (settled_ms >= timing.widen_ms) & (gap <= _WIDENING_GAP)
    return Decisions(
        {row: payloads[row] for row in np.flatnonzero(delivered).tolist()},
        {
            row: _REASONS[verdicts[row]]
            if packets.distinct[row]
            else uplink_pb2.LOSS_REASON_NO_FRAGMENTS
            for row in np.flatnonzero(lost).tolist()
        },
        np.flatnonzero(nearly),
    )
