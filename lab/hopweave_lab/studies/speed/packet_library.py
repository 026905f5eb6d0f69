"""A recording of a real run, taken apart by packet: who reported what of it, and when.

Time goes in *beats* of one batching window. Within a beat each gateway has one *turn* to report,
and a row keeps the turn of its gateway that is nearest to when it was recorded. A packet's beats
and turns count from the beat of its first report.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.phy import fragments
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.payload import encode_payloads
from hopweave.phy.reconstruction import Verdict, reconstruct
from hopweave.policy import WINDOW_MS, Policy
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import Fragments, Headers, Orders, Packets
from hopweave.wire.topics import ANY_GATEWAY, Topics
from hopweave_lab.network.run.fleet import RunSettings
from hopweave_lab.network.run.runner import Run, running_scenario
from hopweave_lab.studies.speed.scenario import CODE, GATEWAYS, SCENARIO_FILE
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.identity import PacketIndex, identities
from hopweave_lab.traffic.subscriber import subscriber

BEAT_US = WINDOW_MS * 1000
TURN_US = BEAT_US // GATEWAYS
NEVER = 1 << 40

# Low enough that the services keep up, so that the recording has their usual timing.
_RECORDED_PER_S = {Policy.BROADCAST: 400, Policy.LEAN: 200, Policy.LITERAL: 40}

_Table = TypeVar("_Table", Headers, Fragments, Packets)


class Rows(Generic[_Table]):
    """One table's rows, by packet and then by turn."""

    def __init__(self, table: _Table, owners: Array, turns: Array, shape: tuple[int, int]) -> None:
        order = np.lexsort((turns, owners))
        self.table: _Table = table[order]
        self.owners, self.turns = owners[order], turns[order]
        self.gateways = self.turns % GATEWAYS
        packets, self._beats = shape
        places = self.owners * self._beats + self.turns // GATEWAYS
        self._bounds = places.searchsorted(np.arange(packets * self._beats + 1))

    def counts(self, packets: Array, first: Array, until: Array) -> Array:
        """How many rows each packet has in its span of beats."""
        places = packets * self._beats
        return np.asarray(self._bounds[places + until] - self._bounds[places + first])

    def during(self, packets: Array, first: Array, until: Array) -> tuple[Array, Array]:
        """Those rows, and for each its index into `packets`."""
        starts, counts = (
            self._bounds[packets * self._beats + first],
            self.counts(packets, first, until),
        )
        which = np.arange(len(packets)).repeat(counts)
        return np.arange(len(which)) + (starts - counts.cumsum() + counts)[which], which


@dataclass(frozen=True, kw_only=True)
class PacketLibrary:
    """The packets whose header some gateway heard."""

    policy: Policy
    starts_us: Array
    """Of each payload, from the start of its first beat."""
    decodable: Array
    """Whether it decodes in any order. A foreign fragment can spoil one that had been solvable."""
    solvable_turn: Array
    certain_turn: Array
    """The turns whose reports first give the verdicts ACCEPTED and CERTAIN, or NEVER."""
    headers: Rows[Headers]
    wholes: Rows[Packets]
    fragments: Rows[Fragments]
    """Their bits are those that were wrong, so that they serve for any payload."""
    lengths: Array
    """How many beats each lasts."""

    def __len__(self) -> int:
        return len(self.starts_us)

    @property
    def beats(self) -> int:
        return int(self.lengths.max())

    @property
    def rows_per_packet(self) -> float:
        return sum(len(r.owners) for r in (self.headers, self.wholes, self.fragments)) / len(self)


def record_library(folder: Path, policy: Policy, packets: int) -> PacketLibrary:
    messages, topics, rate = list[Message](), Topics(), _RECORDED_PER_S[policy]

    async def record(run: Run) -> None:
        filters = [topics.up(ANY_GATEWAY), topics.down(ANY_GATEWAY), topics.orders]
        await subscriber(run.broker, filters, messages.append).run()

    pace = f"traffic.packets_per_s={rate}", f"duration_s={packets / rate}"
    keys = f"forwarding.policy={policy}", *pace
    settings = RunSettings(scenario=SCENARIO_FILE, overrides=keys, out=folder / "recording")
    with running_scenario(settings, [record]) as run:
        return _take_apart(messages, run)


def _take_apart(messages: list[Message], run: Run) -> PacketLibrary:
    commands: list[Any] = [m.decode() for m in messages if m.carries is Command]
    orders = Orders.concatenate([Orders.read(command.orders) for command in commands])
    orders = orders[np.unique(orders.packet, return_index=True)[1]]
    messages = [message for message in messages if message.carries is Report]
    reports = [message.decode() for message in messages]
    gateways = np.array([run.simulation.gateways.euis.index(m.gateway or 0) for m in messages])
    times_us = np.array([message.time_us for message in messages])
    turns = (times_us - gateways * TURN_US + BEAT_US // 2) // BEAT_US * GATEWAYS + gateways

    def read(table: type[_Table], field: str) -> tuple[_Table, Array]:
        parts = [getattr(report, field) for report in reports]
        counts = [table.count_rows(part) for part in parts]
        return table.read_many(parts, counts), turns.repeat(counts)

    heard, heard_turns = read(Headers, "headers")
    wholes, whole_turns = read(Packets, "packets")
    pieces, piece_turns = read(Fragments, "fragments")
    ordered = _find(orders, run)[orders.packet.searchsorted(pieces.packet)]
    sent, owners = np.unique(
        np.concatenate([_find(heard, run), _find(wholes.headers, run), ordered]),
        return_inverse=True,
    )
    turns = np.concatenate([heard_turns, whole_turns, piece_turns])
    first_beat = np.full(len(sent), times_us.max())
    np.minimum.at(first_beat, owners, turns // GATEWAYS)
    turns -= first_beat[owners] * GATEWAYS
    lengths = np.zeros(len(sent), np.int64)
    np.maximum.at(lengths, owners, turns // GATEWAYS + 1)
    shape, cuts = (
        (len(sent), int(lengths.max())),
        np.cumsum([len(heard), len(wholes)]),
    )
    of_heard, of_wholes, of_pieces = zip(np.split(owners, cuts), np.split(turns, cuts), strict=True)

    payloads = np.frombuffer(b"".join(run.truth.payloads), np.uint8).reshape(len(run.truth), -1)
    right = encode_payloads(payloads, CODE.coding_rate)[ordered, pieces.fragment]
    errors = fragments.to_bytes(fragments.from_bytes(pieces.bits) ^ right)
    piece_rows = Rows(replace(pieces, bits=errors), *of_pieces, shape)
    whole_rows = Rows(wholes, *of_wholes, shape)
    decodable, solvable_turn, certain_turn = _judge(piece_rows, len(sent))
    decodable[whole_rows.owners] = True
    for deciding in (solvable_turn, certain_turn):
        np.minimum.at(deciding, whole_rows.owners, whole_rows.turns)
    return PacketLibrary(
        policy=run.simulation.scenario.forwarding.policy,
        starts_us=run.truth.payload_start_us[sent] + run.epoch_us - first_beat * BEAT_US,
        decodable=decodable,
        solvable_turn=solvable_turn,
        certain_turn=certain_turn,
        headers=Rows(heard, *of_heard, shape),
        wholes=whole_rows,
        fragments=piece_rows,
        lengths=lengths,
    )


def _find(wanted: Headers | Orders, run: Run) -> Array:
    """Their rows among the packets that were sent."""
    rows = PacketIndex[int](len(run.truth))
    for row, identity in enumerate(identities(run.truth)):
        rows.add(identity, row)
    wanted = replace(wanted, payload_start_us=wanted.payload_start_us - run.epoch_us)
    if None in (found := [rows.find(identity) for identity in identities(wanted)]):
        raise HopweaveError("the recording has a packet that was not sent")
    return np.array(found, np.int64)


def _judge(rows: Rows[Fragments], packets: int) -> tuple[Array, Array, Array]:
    """Decode each packet anew with every further copy. The code is linear, so any payload does."""
    decodable, (solvable, certain) = np.zeros(packets, bool), np.full((2, packets), NEVER)
    (right,) = encode_payloads(np.zeros((1, CODE.payload_bytes), np.uint8), CODE.coding_rate)
    bits = fragments.from_bytes(rows.table.bits) ^ right[rows.table.fragment]
    counts = np.bincount(rows.owners, minlength=packets)
    firsts = counts.cumsum() - counts
    for held in range(CODE.threshold, counts.max() + 1):
        trying = np.flatnonzero((certain == NEVER) & (counts >= held) | (counts == held))
        taken = (firsts[trying, None] + np.arange(held)).ravel()
        copies = FragmentCopies(
            np.arange(len(trying)).repeat(held),
            rows.table.fragment[taken].astype(np.int64),
            bits[taken],
            rows.gateways[taken].astype(np.uint64),
        )
        verdicts = reconstruct(CODE, copies, len(trying)).verdicts
        decodable[trying] = verdicts <= Verdict.ACCEPTED
        turns = rows.turns[firsts[trying] + held - 1]
        for first, verdict in ((solvable, Verdict.ACCEPTED), (certain, Verdict.CERTAIN)):
            first[trying] = np.minimum(first[trying], np.where(verdicts <= verdict, turns, NEVER))
    return decodable, solvable, certain
