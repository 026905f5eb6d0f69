"""What gateways reported in one round, as checked tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hopweave.arrays import Array
from hopweave.pooling.calibrator import MATCH
from hopweave.service.drops import drop
from hopweave.wire.forwarding import Fragments, Headers, Packets
from hopweave_controller.identity import SHARD_SHIFT, SHARDS, shards_of
from hopweave_controller.soft_reports import SoftReport

_Rows = TypeVar("_Rows", Headers, Fragments, Packets)


@dataclass
class Reported(Generic[_Rows]):
    """Rows, and for each the EUI of the gateway on whose topic it came."""

    rows: _Rows
    gateways: Array

    def __len__(self) -> int:
        return len(self.gateways)

    def __getitem__(self, rows: Array | slice) -> "Reported[_Rows]":
        return Reported(self.rows[rows], self.gateways[rows]) if len(self) else self

    def by_shard(self, shards: Array) -> list["Reported[_Rows]"]:
        parts = [self[:0]] * SHARDS
        for shard in set(shards.tolist()):
            parts[shard] = self[(shards == shard).nonzero()[0]]
        return parts

    def dropping(self, bad: Array | None, reason: str) -> "Reported[_Rows]":
        if bad is None or not (count := np.count_nonzero(bad)):
            return self
        drop(reason, int(count), f"from {int(self.gateways[bad][0]):016x}")
        return self[~bad]


class Greeting(NamedTuple):
    """A gateway's `Hello`."""

    gateway: int
    session: int
    forgotten: int
    latest: int


_NOBODY, _NO_MATCHES = np.empty(0, np.uint64), np.empty(0, MATCH)
NO_PACKETS: Reported[Packets] = Reported(Packets(Headers.empty(), [], []), _NOBODY)
NO_HEADERS: Reported[Headers] = Reported(Headers.empty(), _NOBODY)
NO_FRAGMENTS: Reported[Fragments] = Reported(Fragments.empty(), _NOBODY)


@dataclass
class Batch:
    packets: Reported[Packets] = field(default_factory=lambda: NO_PACKETS)
    headers: Reported[Headers] = field(default_factory=lambda: NO_HEADERS)
    fragments: Reported[Fragments] = field(default_factory=lambda: NO_FRAGMENTS)
    wanting_orders: dict[int, int] = field(default_factory=dict)
    """Each gateway's `orders_since_ms`."""
    greetings: list[Greeting] = field(default_factory=list)
    sequences: list[tuple[int, int]] = field(default_factory=list)
    """The gateway and the number of each report that had one."""
    matches: Array = field(default_factory=lambda: _NO_MATCHES)
    """Payloads that this controller has found in two places, for the one that calibrates."""
    soft: list[SoftReport] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(map(len, vars(self).values()))

    def of_shards(self, wanted: Array) -> "Batch":
        """Keep the rows of the shards in a mask, and all the rest."""
        return Batch(
            self.packets[wanted[shards_of(self.packets.rows.headers.word)]],
            self.headers[wanted[shards_of(self.headers.rows.word)]],
            self.fragments[wanted[self.fragments.rows.packet >> SHARD_SHIFT]],
            self.wanting_orders,
            self.greetings,
            self.sequences,
            self.matches,
            [part for report in self.soft if (part := report.of_shards(wanted))],
        )

    def by_shard(self) -> list["Batch"]:
        """Only the first has what concerns the whole network."""
        tables: list[Any] = [
            self.packets.by_shard(shards_of(self.packets.rows.headers.word)),
            self.headers.by_shard(shards_of(self.headers.rows.word)),
            self.fragments.by_shard(self.fragments.rows.packet >> SHARD_SHIFT),
        ]
        parts = [Batch(p, h, f, self.wanting_orders) for p, h, f in zip(*tables, strict=True)]
        for shard, part in enumerate(parts if self.soft else ()):
            wanted = np.arange(SHARDS) == shard
            part.soft = [some for report in self.soft if (some := report.of_shards(wanted))]
        parts[0].greetings, parts[0].sequences = self.greetings, self.sequences
        parts[0].matches = self.matches
        return parts

    @classmethod
    def concatenate(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        wanting_orders: dict[int, int] = {}
        for batch in batches:
            for gateway, since_ms in batch.wanting_orders.items():
                wanting_orders[gateway] = max(since_ms, wanting_orders.get(gateway, 0))
        return cls(
            _joined([batch.packets for batch in batches]),
            _joined([batch.headers for batch in batches]),
            _joined([batch.fragments for batch in batches]),
            wanting_orders,
            [greeting for batch in batches for greeting in batch.greetings],
            [numbered for batch in batches for numbered in batch.sequences],
            np.frombuffer(b"".join(batch.matches.tobytes() for batch in batches), MATCH),
            [report for batch in batches for report in batch.soft],
        )


def _joined(parts: list[Reported[_Rows]]) -> Reported[_Rows]:
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    rows = parts[0].rows.concatenate([part.rows for part in parts])
    return Reported(rows, np.concatenate([part.gateways for part in parts]))
