"""A recording of a real run, taken apart by packet, to be played again at any rate.

Time goes in *beats* of one batching window. Within a beat each gateway has one *turn* to report,
and a row keeps the turn of its gateway that is nearest to when it was recorded. A packet's beats
and turns count from the beat of its first header.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.phy import fragments
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.reconstruction import Verdict, reconstruct
from hopweave.policy import WINDOW_MS, Policy
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import Fragments, Headers, Orders
from hopweave.wire.topics import ANY_GATEWAY, Topics
from hopweave_lab.network.run.fleet import RunSettings
from hopweave_lab.network.run.runner import Run, running_scenario
from hopweave_lab.scoring import Truth
from hopweave_lab.studies.speed.scenario import CODE, GATEWAYS, SCENARIO_FILE
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.identity import PacketIndex, identities
from hopweave_lab.traffic.subscriber import subscriber

BEAT_US = WINDOW_MS * 1000
TURN_US = BEAT_US // GATEWAYS
NEVER = 1 << 40

# Low enough that the services keep up, so that the recording has their usual timing.
_RECORDED_PER_S = {Policy.BROADCAST: 400, Policy.LITERAL: 40}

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
class PacketLibrary:
    """The packets whose header some gateway heard."""

    policy: Policy
    packets: Orders
    """Their times count from the start of their first beat."""
    payloads: list[bytes]
    delivered: Array
    """Whether each was delivered while it was recorded."""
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


def record_library(folder: Path, policy: Policy, packets: int) -> PacketLibrary:
    messages, topics, rate = list[Message](), Topics(), _RECORDED_PER_S[policy]

    async def record(run: Run) -> None:
        await subscriber(run.broker, [topics.up(ANY_GATEWAY), topics.orders], messages.append).run()

    pace = f"traffic.packets_per_s={rate}", f"duration_s={packets / rate}"
    keys = f"forwarding.policy={policy}", *pace
    settings = RunSettings(scenario=SCENARIO_FILE, overrides=keys, out=folder / "recording")
    with running_scenario(settings, [record]) as run:
        return _take_apart(messages, run)


def _take_apart(messages: list[Message], run: Run) -> PacketLibrary:
    commands = (Command.FromString(m.payload) for m in messages if m.carries is Command)
    orders = Orders.concatenate([Orders.read(command.orders) for command in commands])
    orders = orders[np.unique(orders.packet, return_index=True)[1]]
    reports = [message for message in messages if message.carries is Report]
    gateways = np.array([run.simulation.gateways.euis.index(m.gateway or 0) for m in reports])
    times_us = np.array([message.time_us for message in reports])
    turns = (times_us - gateways * TURN_US + BEAT_US // 2) // BEAT_US * GATEWAYS + gateways

    def read(table: type[_Table], field: str) -> tuple[_Table, Array]:
        parts = [getattr(message.decode(), field) for message in reports]
        counts = [table.count_rows(part) for part in parts]
        return table.read_many(parts, counts), turns.repeat(counts)

    heard, heard_turns = read(Headers, "headers")
    pieces, piece_turns = read(Fragments, "fragments")
    heard_owners, piece_owners = _find(heard, orders), orders.packet.searchsorted(pieces.packet)
    first_beat = np.full(len(orders), times_us.max())
    np.minimum.at(first_beat, heard_owners, heard_turns // GATEWAYS)
    heard_turns -= first_beat[heard_owners] * GATEWAYS
    piece_turns -= first_beat[piece_owners] * GATEWAYS
    shape = len(orders), int(max(heard_turns.max(), piece_turns.max())) // GATEWAYS + 1
    rows = Rows(pieces, piece_owners, piece_turns, shape)
    solvable_turn, certain_turn = _deciding_turns(rows, len(orders))
    starts_us = orders.payload_start_us
    sent = _find(replace(orders, payload_start_us=starts_us - run.epoch_us), run.truth)
    return PacketLibrary(
        policy=run.simulation.scenario.forwarding.policy,
        packets=replace(orders, payload_start_us=starts_us - first_beat * BEAT_US),
        payloads=[run.truth.payloads[row] for row in sent.tolist()],
        delivered=np.isin(orders.packet, [uplink.transmission.packet for uplink in run.uplinks]),
        solvable_turn=solvable_turn,
        certain_turn=certain_turn,
        headers=Rows(heard, heard_owners, heard_turns, shape),
        fragments=rows,
        beats=shape[1],
    )


def _find(wanted: Headers | Orders, among: Orders | Truth) -> Array:
    rows = PacketIndex[int](len(among))
    for row, identity in enumerate(identities(among)):
        rows.add(identity, row)
    if None in (found := [rows.find(identity) for identity in identities(wanted)]):
        raise HopweaveError("the recording has a packet that was not sent, or never ordered")
    return np.array(found)


def _deciding_turns(rows: Rows[Fragments], packets: int) -> tuple[Array, Array]:
    """Decode each packet anew with every further copy."""
    solvable, certain = np.full((2, packets), NEVER)
    bits = fragments.from_bytes(rows.table.bits)
    counts = np.bincount(rows.owners, minlength=packets)
    firsts = counts.cumsum() - counts
    for held in range(CODE.threshold, counts.max() + 1):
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
        verdicts = reconstruct(CODE, copies, len(trying)).verdicts
        turns = rows.turns[firsts[trying] + held - 1]
        for first, verdict in ((solvable, Verdict.ACCEPTED), (certain, Verdict.CERTAIN)):
            first[trying] = np.minimum(first[trying], np.where(verdicts <= verdict, turns, NEVER))
    return solvable, certain
