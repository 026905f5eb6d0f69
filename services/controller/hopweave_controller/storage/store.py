"""The state in Redis: logs of what gateways reported and of what controllers decided.

Each shard of the packets has one owner, which holds it in memory. Any controller appends what it
receives, the owners read that, and an heir rebuilds a shard from the logs. One Redis has one
partition for all the shards, and a cluster has one for each.
"""

import asyncio
import hashlib
import re
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, TypeVar

import numpy as np
from redis.asyncio import Redis, RedisCluster
from redis.exceptions import NoScriptError

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave_controller.batch import Batch
from hopweave_controller.identity import SHARD_SHIFT, SHARDS
from hopweave_controller.packet import Packet
from hopweave_controller.storage import entries
from hopweave_controller.storage.partition import (
    KEYS,
    SCRIPT,
    START,
    Chores,
    Needs,
    Partition,
    Reply,
    Standing,
    UplinkBatch,
)

ALL_SHARDS = (1 << SHARDS) - 1

_SCRIPT_HASH = hashlib.sha1(SCRIPT.encode(), usedforsecurity=False).hexdigest()
_UPLINKS_PER_BATCH = 250
_PAGE = 100

_Item = TypeVar("_Item")


@dataclass
class News:
    """What came of the calls since it was last taken."""

    now_ms: int = 0
    """By Redis's clock."""
    reports: list[tuple[int, Batch]] = field(default_factory=list)
    """What other controllers received, and when."""
    batches: list[UplinkBatch] = field(default_factory=list)
    """Uplinks that are stored, and this controller's to publish."""
    calibration: bytes = b""
    standings: set[int] = field(default_factory=set)
    restarted: bool = False


def check_namespace(namespace: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_./-]{1,128}", namespace):
        raise HopweaveError(f"{namespace!r} is not a namespace: use letters, digits and _./-")
    return namespace


def shard_mask(shards: int) -> Array:
    return np.asarray(shards >> np.arange(SHARDS) & 1, bool)


class Store:
    def __init__(
        self, client: Redis | RedisCluster, namespace: str, clock_ms: Callable[[], int] = int
    ) -> None:
        """`clock_ms` stands in for Redis's clock, unless it gives 0."""
        self.client: Any = client
        self.namespace, self._clock_ms = check_namespace(namespace), clock_ms
        masks = (
            [1 << s for s in range(SHARDS)] if isinstance(client, RedisCluster) else [ALL_SHARDS]
        )
        self._partitions = [Partition(namespace, *numbered) for numbered in enumerate(masks)]
        self._name = self._writer = secrets.token_hex(6)
        self._tokens = count()
        self._news = News()
        self.others: list[str] | None = None
        """The other controllers, once Redis has said."""
        self.open_elsewhere = 0
        """How many packets they have open."""

    @property
    def is_partitioned(self) -> bool:
        return len(self._partitions) > 1

    @property
    def held(self) -> int:
        """A mask of the shards that this controller owns."""
        return sum(partition.held for partition in self._partitions)

    @property
    def share(self) -> int:
        """A mask of those that it should own."""
        if self.others is None:
            return 0
        members = sorted([*self.others, self._name])
        return sum(1 << s for s in range(members.index(self._name), SHARDS, len(members)))

    @property
    def caught_up(self) -> bool:
        return all(partition.caught_up for partition in self._partitions if partition.cursor)

    @property
    def read_until_ms(self) -> int | None:
        """How far the reports have been read, if that is not to their end."""
        behind = (p for p in self._partitions if p.cursor and not p.caught_up)
        return min((_time_ms(partition.cursor) for partition in behind), default=None)

    @property
    def unconfirmed(self) -> int:
        return sum(partition.unconfirmed for partition in self._partitions)

    @property
    def has_news(self) -> bool:
        """Whether anything has been added since the last `flush`."""
        return any(partition.has_news for partition in self._partitions)

    @property
    def unfinished(self) -> bool:
        """Whether a `flush` has failed. Nothing may be added until one has succeeded."""
        return any(partition.call for partition in self._partitions)

    def add_reports(self, batch: Batch) -> None:
        parts = batch.by_shard() if self.is_partitioned else [batch]
        for partition, part in zip(self._partitions, parts, strict=True):
            if part:
                partition.writes.reports = entries.write_batch(part)

    def add_packets(self, packets: Iterable[Packet]) -> None:
        for partition, some in self._spread((packet, packet) for packet in packets):
            partition.writes.packets += entries.write_packets(some)

    def add_uplinks(self, uplinks: Iterable[tuple[Packet, bytes]]) -> None:
        """Each goes with its packet, so that the two are stored together or not at all."""
        for partition, messages in self._spread(uplinks):
            for first in range(0, len(messages), _UPLINKS_PER_BATCH):
                message = b"".join(messages[first : first + _UPLINKS_PER_BATCH])
                self.add_batch(message, self._partitions.index(partition))

    def add_batch(self, message: bytes, partition: int = 0, *, published: bool = False) -> None:
        token = "" if published else f"{partition:x}{self._name}{next(self._tokens):x}"
        self._partitions[partition].writes.batches.append(UplinkBatch(token.encode(), message))

    def add_confirmations(self, tokens: Sequence[bytes]) -> None:
        for token in tokens:
            self._partitions[int(token[:1], 16)].writes.confirmed.append(token)

    def set_calibration(self, calibration: bytes) -> None:
        self._partitions[0].writes.calibration = calibration

    def set_receipts(self, receipts: bytes) -> None:
        self._partitions[0].writes.receipts = receipts

    def stop_reading(self) -> None:
        for partition in self._partitions:
            partition.cursor = b""

    def read_from_the_start(self, *, everything: bool) -> None:
        """Read the reports for its shards, or for all. That includes what it has stored itself."""
        self._writer = secrets.token_hex(6)
        for partition in self._partitions:
            partition.cursor = START if partition.held or everything else b""
            partition.caught_up = False

    async def flush(self, chores: Chores, needs: Needs, *, poll: bool) -> News:
        """Store what was added. Raises what the client does, and must then be called again."""
        if not self.unfinished:
            wanted = 0 if chores is Chores.LEAVE else self.share
            for number, partition in enumerate(self._partitions):
                behind = partition.cursor and not partition.caught_up
                # The first partition has the corrections, which every owner needs.
                polled = poll and (partition.cursor or not number)
                if chores or behind or polled or partition.has_news:
                    caller = self._name, self._writer, self._clock_ms()
                    partition.prepare(*caller, wanted, chores, needs)
        # The first partition says which reports are stored, so it goes last.
        first, *rest = self._partitions
        if calls := [self._call(partition) for partition in rest if partition.call]:
            for failure in filter(None, await asyncio.gather(*calls, return_exceptions=True)):
                raise failure
        if first.call:
            await self._call(first)
        news, self._news = self._news, News()
        return news

    async def stored_packets(self, shards: int) -> AsyncIterator[list[Packet]]:
        """Page by page. A later entry for a number replaces an earlier one."""
        for partition in self._partitions:
            if partition.shards & shards:
                async for page in self._pages(partition.keys["packets"], b"packets", 0):
                    found = entries.read_packets(b"".join(page))
                    yield [p for p in found if shards >> (p.number >> SHARD_SHIFT) & 1]

    async def stored_uplinks(self, since_ms: int) -> AsyncIterator[list[bytes]]:
        for partition in self._partitions:
            async for page in self._pages(partition.keys["uplinks"], b"uplinks", since_ms):
                yield page

    async def stored(self, name: str) -> bytes:
        """The calibration or the receipts, or nothing."""
        return bytes(await self.client.get(self._partitions[0].keys[name]) or b"")

    async def forgotten_ms(self) -> int:
        """Packets that were opened until then may be missing from the log."""
        keys = (partition.keys["state"] for partition in self._partitions)
        return max([int(await self.client.hget(key, "forgotten_ms") or 0) for key in keys])

    async def set_forgotten_ms(self, time_ms: int) -> None:
        await self.client.hset(self._partitions[0].keys["state"], "forgotten_ms", str(time_ms))

    async def _call(self, partition: Partition) -> None:
        assert partition.call
        try:
            answer = await self.client.execute_command(
                "EVALSHA", _SCRIPT_HASH, len(KEYS), *partition.call
            )
        except NoScriptError:
            # The client connects again without a word, so this is the only sign of a restart.
            self._news.restarted |= self.others is not None
            answer = await self.client.execute_command("EVAL", SCRIPT, len(KEYS), *partition.call)
        reply, news = Reply(*answer), self._news
        written = partition.answered(reply)
        news.now_ms, news.calibration = reply.now_ms, reply.calibration or news.calibration
        news.standings.add(reply.standing)
        news.reports += [(_time_ms(key), entries.read_batch(data)) for key, data in reply.reports]
        news.batches += map(UplinkBatch._make, reply.adopted)
        if reply.standing != Standing.FENCED:
            news.batches += [batch for batch in written.batches if batch.token]
        if reply.others is not None and partition is self._partitions[0]:
            self.others = [name.decode() for name in reply.others]
            self.open_elsewhere = reply.open_elsewhere

    async def _pages(self, key: str, name: bytes, since_ms: int) -> AsyncIterator[list[bytes]]:
        """It stops at what was the end when it began."""
        start = b"%d" % max(since_ms, 0)
        for last, _ in await self.client.xrevrange(key, count=1):
            while page := await self.client.xrange(key, start, last, _PAGE):
                start = b"(" + page[-1][0]
                yield [fields[name] for _, fields in page]

    def _spread(self, items: Iterable[tuple[Packet, _Item]]) -> list[tuple[Partition, list[_Item]]]:
        if not self.is_partitioned:
            return [(self._partitions[0], [item for _, item in items])]
        by_shard = defaultdict(list)
        for packet, item in items:
            by_shard[packet.number >> SHARD_SHIFT].append(item)
        return [(self._partitions[shard], some) for shard, some in by_shard.items()]


def _time_ms(entry_id: bytes) -> int:
    return int(entry_id.partition(b"-")[0])
