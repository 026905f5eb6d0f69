"""A recording taken apart by packet, so that each can be played again at any time.

Time goes in *beats* of one batching window. Within a beat each gateway has one *turn* to report,
and a row keeps the turn of its gateway that is nearest to when it was recorded. A packet's beats
and turns count from the beat of its first header.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.reconstruction import Verdict, reconstruct
from hopweave.policy import WINDOW_MS, Policy
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import Fragments, Headers, Orders
from hopweave_lab.studies.speed.recording import GATEWAYS, Recording
from hopweave_lab.studies.speed.scenario import packet_code
from hopweave_lab.traffic.identity import identities

BEAT_US = WINDOW_MS * 1000
TURN_US = BEAT_US // GATEWAYS
NEVER = 1 << 40

_Table = TypeVar("_Table", Headers, Fragments)


class Rows(Generic[_Table]):
    """One table's rows, by packet and then by turn."""

    def __init__(self, table: _Table, owners: Array, turns: Array, shape: tuple[int, int]) -> None:
        order = np.lexsort((turns, owners))
        self.table: _Table = table[order]
        self.owners, self.turns = owners[order], turns[order]
        self.gateways = (self.turns % GATEWAYS).astype(np.uint8)
        packets, self._beats = shape
        places = self.owners * self._beats + self.turns // GATEWAYS
        self._bounds = places.searchsorted(np.arange(packets * self._beats + 1))

    def during(self, packets: Array, first: Array, until: Array) -> tuple[Array, Array]:
        """The rows of each packet's beats, by gateway, and for each its index into `packets`."""
        starts = self._bounds[packets * self._beats + first]
        counts = self._bounds[packets * self._beats + until] - starts
        which = np.arange(len(packets)).repeat(counts)
        rows = np.arange(len(which)) + (starts - counts.cumsum() + counts)[which]
        order = np.argsort(self.gateways[rows], kind="stable")
        return rows[order], which[order]


@dataclass(frozen=True, kw_only=True)
class Repertoire:
    """The packets whose header some gateway heard."""

    policy: Policy
    packets: Orders
    """Their times count from the start of their first beat."""
    payloads: list[bytes]
    delivered: Array
    """Whether each came out of the pipeline while it was recorded."""
    solvable_turn: Array
    certain_turn: Array
    """The turns whose fragments first give the verdicts ACCEPTED and CERTAIN, or NEVER."""
    headers: Rows[Headers]
    fragments: Rows[Fragments]
    beats: int
    """No packet lasts longer."""

    def __len__(self) -> int:
        return len(self.packets)

    @property
    def rows_per_packet(self) -> float:
        return (len(self.headers.table) + len(self.fragments.table)) / len(self)

    @classmethod
    def of(cls, recording: Recording) -> "Repertoire":
        orders = Orders.concatenate(recording.orders)
        reports = [Report.FromString(report) for _, _, report in recording.reports]
        times_us, gateways = np.array([report[:2] for report in recording.reports]).T
        turns = (times_us - gateways * TURN_US + BEAT_US // 2) // BEAT_US * GATEWAYS + gateways

        messages = [report.headers for report in reports]
        counts = [Headers.count_rows(message) for message in messages]
        heard, heard_turns = Headers.read_many(messages, counts), turns.repeat(counts)
        heard_owners = _find(heard, orders)
        pieces_of = [report.fragments for report in reports]
        counts = [Fragments.count_rows(message) for message in pieces_of]
        pieces, piece_turns = Fragments.read_many(pieces_of, counts), turns.repeat(counts)
        by_number = np.argsort(orders.packet)
        piece_owners = by_number[orders.packet.searchsorted(pieces.packet, sorter=by_number)]

        first_beat = np.full(len(orders), times_us.max())
        np.minimum.at(first_beat, heard_owners, heard_turns // GATEWAYS)
        heard_turns -= first_beat[heard_owners] * GATEWAYS
        piece_turns -= first_beat[piece_owners] * GATEWAYS
        shape = len(orders), int(max(heard_turns.max(), piece_turns.max())) // GATEWAYS + 1
        rows = Rows(pieces, piece_owners, piece_turns, shape)
        sent = _find(orders, recording.sent.packets)
        orders.payload_start_us = orders.payload_start_us - first_beat * BEAT_US
        solvable_turn, certain_turn = _deciding_turns(rows, len(orders))
        return cls(
            policy=recording.policy,
            packets=orders,
            payloads=[recording.sent.payloads[row] for row in sent.tolist()],
            delivered=np.isin(orders.packet, list(recording.delivered)),
            solvable_turn=solvable_turn,
            certain_turn=certain_turn,
            headers=Rows(heard, heard_owners, heard_turns, shape),
            fragments=rows,
            beats=shape[1],
        )


def _find(wanted: Headers | Orders, among: Orders) -> Array:
    """The scenario's clocks are exact, so identities are too."""
    rows = {identity: row for row, identity in enumerate(identities(among))}
    return np.array([rows[identity] for identity in identities(wanted)])


def _deciding_turns(rows: Rows[Fragments], packets: int) -> tuple[Array, Array]:
    """Decode each packet anew with every further copy."""
    solvable, certain = np.full((2, packets), NEVER)
    code, bits = packet_code(), fragments.from_bytes(rows.table.bits)
    counts = np.bincount(rows.owners, minlength=packets)
    firsts = counts.cumsum() - counts
    for held in range(code.threshold, counts.max() + 1):
        trying = np.flatnonzero((certain == NEVER) & (counts >= held))
        if not len(trying):
            break
        taken = (firsts[trying, None] + np.arange(held)).ravel()
        copies = FragmentCopies(
            np.arange(len(trying)).repeat(held),
            rows.table.fragment[taken].astype(np.int64),
            bits[taken],
            rows.gateways[taken].astype(np.uint64),
        )
        verdicts = reconstruct(code, copies, len(trying)).verdicts
        turns = rows.turns[firsts[trying] + held - 1]
        for first, verdict in ((solvable, Verdict.ACCEPTED), (certain, Verdict.CERTAIN)):
            first[trying] = np.minimum(first[trying], np.where(verdicts <= verdict, turns, NEVER))
    return solvable, certain
