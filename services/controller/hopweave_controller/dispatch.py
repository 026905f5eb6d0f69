"""Who gets which orders and releases, and when, under each policy. It does no I/O."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import FEATURE_PACKED, Command
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, MAX_ROWS
from hopweave.wire.packed import pack_orders
from hopweave.wire.topics import Topics
from hopweave_controller.packet import DELIVERED, Packet, order_of, orders_for
from hopweave_controller.roster import Roster

NEAR = 10
"""Under the lean policy, so many neighbours of each gateway that asks for help get the order."""
WIDE = 32
"""So many get it if the packet stays short."""

_EVERYONE = -1
_ROW_BYTES = 32


@dataclass
class _Pending:
    due_us: int
    orders: list[Packet] = field(default_factory=list)
    releases: list[int] = field(default_factory=list)


class Dispatcher:
    def __init__(self, policy: Policy, window_ms: int, topics: Topics, roster: Roster) -> None:
        self._policy, self._topics, self._roster = policy, topics, roster
        self._window_us = 0 if policy is Policy.LITERAL else window_ms * 1000
        self._pending: dict[int, _Pending] = {}
        """By gateway, the soonest due first."""

    @property
    def due_us(self) -> int | None:
        return next((pending.due_us for pending in self._pending.values()), None)

    def order(self, packets: list[Packet], now_us: int) -> None:
        """For packets that are new, have moved, or whose orders may have been lost."""
        if self._policy is Policy.LEAN:
            for packet in packets:
                before, packet.ordered = packet.ordered, frozenset()
                self._order_from(
                    packet, before | self._roster.around(packet.witnesses, NEAR), now_us
                )
        elif packets:
            self._queue(_EVERYONE, now_us).orders += packets

    def join(self, witnessed: Iterable[tuple[Packet, int]], now_us: int) -> None:
        """For further gateways that have reported a packet's header."""
        if self._policy is Policy.LEAN:
            for packet, gateway in witnessed:
                self._order_from(packet, self._roster.around([gateway], NEAR), now_us)

    def widen(self, packets: Iterable[Packet], now_us: int) -> None:
        if self._policy is Policy.LEAN:
            for packet in packets:
                self._order_from(packet, self._roster.around(packet.witnesses, WIDE), now_us)

    def repeat(self, packets: list[Packet], gateway: int, now_us: int) -> None:
        """For a gateway that has asked for its orders."""
        if self._policy is Policy.LEAN:
            around = self._roster.around
            packets = [p for p in packets if gateway in p.ordered | around(p.witnesses, NEAR)]
        if packets:
            self._queue(gateway, now_us).orders += packets

    def release(self, packets: list[Packet], now_us: int) -> None:
        # A lean order comes so near the packet's end that a release would cost more than it saved.
        if self._policy is Policy.BROADCAST and packets:
            self._queue(_EVERYONE, now_us).releases += [packet.number for packet in packets]

    def clear(self) -> None:
        self._pending.clear()

    def take_due(
        self, now_us: int | None = None, most_bytes: int = MAX_MESSAGE_BYTES
    ) -> Iterator[tuple[str, bytes]]:
        """Topics and serialised `Command` messages. Without a time, everything is due."""
        step = 1 if self._policy is Policy.LITERAL else min(MAX_ROWS, most_bytes // _ROW_BYTES)
        while (due_us := self.due_us) is not None and (now_us is None or due_us <= now_us):
            gateway = next(iter(self._pending))
            topic = self._topics.orders if gateway == _EVERYONE else self._topics.down(gateway)
            packed = self._policy is Policy.LEAN and self._roster.supports(gateway, FEATURE_PACKED)
            for command in _cut(self._pending.pop(gateway), step, packed=packed):
                yield topic, command.SerializeToString()

    def _order_from(self, packet: Packet, gateways: frozenset[int], now_us: int) -> None:
        for gateway in gateways - packet.ordered:
            self._queue(gateway, now_us).orders.append(packet)
        packet.ordered |= gateways

    def _queue(self, gateway: int, now_us: int) -> _Pending:
        if (pending := self._pending.get(gateway)) is None:
            pending = self._pending[gateway] = _Pending(now_us + self._window_us)
        return pending


def _cut(pending: _Pending, step: int, *, packed: bool) -> Iterator[Command]:
    # A packet may have been delivered while its order waited.
    packets = [packet for packet in dict.fromkeys(pending.orders) if packet.state < DELIVERED]
    for first in range(0, max(len(packets), len(pending.releases)), step):
        command = Command(
            releases=np.array(pending.releases[first : first + step], "<u4").tobytes()
        )
        if (some := packets[first : first + step]) and packed:
            command.packed = pack_orders(map(order_of, some))
        elif some:
            orders_for(some).write(command.orders)
        yield command
