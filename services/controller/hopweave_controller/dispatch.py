"""Who gets which orders and releases, and when, under each policy. It does no I/O."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import FEATURE_PACKED, Command
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, MAX_ROWS
from hopweave.wire.packed import pack_orders
from hopweave.wire.topics import Topics
from hopweave_controller.packet import DELIVERED, LOST, Packet, order_of, orders_for
from hopweave_controller.roster import Roster
from hopweave_controller.timing import LONGEST_ROUND_MS

NEAR = 10
"""Under the lean policy, so many neighbours get an order if the witnesses are not enough."""
WIDE = 32
"""So many around each witness get it if the packet stays a little short."""

_EVERYONE = -1
_ROW_BYTES = 32
# An order that can no longer meet any deadline waits so long for a message to share.
_LEISURE_US = 3_000_000


@dataclass
class _Pending:
    due_us: int
    orders: list[Packet] = field(default_factory=list)
    releases: list[int] = field(default_factory=list)


class Dispatcher:
    """Under the lean policy a packet is ordered in three steps, each only if it is still short.

    The gateways that heard its header have nearly all that there is, so they go first. Their
    neighbours follow when it settles, and the far ones well after that.
    """

    def __init__(self, policy: Policy, window_ms: int, topics: Topics, roster: Roster) -> None:
        self._policy, self._topics, self._roster = policy, topics, roster
        self.is_lean = policy is Policy.LEAN
        self._window_us = 0 if policy is Policy.LITERAL else window_ms * 1000
        if policy is Policy.BROADCAST:
            # What caused an order has waited for its round already, about half of one.
            self._window_us -= min(self._window_us, LONGEST_ROUND_MS * 1000) // 2
        self._pending: dict[int, _Pending] = {}
        self.due_us: int | None = None
        self.groups: dict[int, int] = {}
        """Gateways with the same number are calibrated to each other."""

    def order(self, packets: list[Packet], now_us: int) -> None:
        """For packets that are new, have moved, or whose orders may have been lost."""
        if self.is_lean:
            for packet in packets:
                before, packet.ordered = packet.ordered, frozenset()
                self._order_from(packet, before.union(*map(self._first, packet.witnesses)), now_us)
        elif packets:
            self._queue(_EVERYONE, now_us + self._window_us).orders += packets

    def join(self, witnessed: Iterable[tuple[Packet, int]], now_us: int) -> None:
        """For further gateways that have reported a packet's header."""
        if self.is_lean:
            for packet, gateway in witnessed:
                wanted = self._first(gateway)
                if packet.state == LOST:
                    wanted |= self._roster.nearest_to(packet.witnesses, NEAR)
                self._order_from(packet, wanted, now_us)

    def ask_neighbours(self, packets: Iterable[Packet], now_us: int) -> None:
        """One that is not calibrated to the first witness would most likely look in vain."""
        for packet in packets:
            witnesses = packet.witnesses
            near, group = (
                self._roster.nearest_to(witnesses, NEAR),
                self.groups.get(witnesses[0], -1),
            )
            agreeing = frozenset(gateway for gateway in near if self.groups.get(gateway) == group)
            self._order_from(packet, agreeing, now_us - self._window_us)

    def widen(self, packet: Packet, now_us: int, *, far: bool) -> None:
        witnesses, roster = packet.witnesses, self._roster
        wanted = roster.around(witnesses, WIDE) if far else roster.nearest_to(witnesses, NEAR)
        self._order_from(packet, wanted, now_us + _LEISURE_US * bool(self._window_us))

    def repeat(self, packets: list[Packet], gateway: int, now_us: int) -> None:
        """For a gateway that has asked for its orders."""
        if self.is_lean:
            packets = [packet for packet in packets if self._concerns(packet, gateway, now_us)]
        if packets:
            self._queue(gateway, now_us + self._window_us).orders += packets

    def release(self, packets: list[Packet], now_us: int) -> None:
        # A lean order comes so near the packet's end that a release would cost more than it saved.
        if self._policy is Policy.BROADCAST and packets:
            pending = self._queue(_EVERYONE, now_us + self._window_us)
            pending.releases += [packet.number for packet in packets]

    def clear(self) -> None:
        self._pending, self.due_us = {}, None

    def take_due(
        self, now_us: int | None = None, most_bytes: int = MAX_MESSAGE_BYTES
    ) -> Iterator[tuple[str, bytes]]:
        """Topics and serialised `Command` messages. Without a time, everything is due."""
        step = 1 if self._policy is Policy.LITERAL else min(MAX_ROWS, most_bytes // _ROW_BYTES)
        if self.due_us is None or (now_us is not None and self.due_us > now_us):
            return
        due = {g: p for g, p in self._pending.items() if now_us is None or p.due_us <= now_us}
        self._pending = {g: pending for g, pending in self._pending.items() if g not in due}
        self.due_us = min((pending.due_us for pending in self._pending.values()), default=None)
        for gateway, pending in due.items():
            topic = self._topics.orders if gateway == _EVERYONE else self._topics.down(gateway)
            packed = self.is_lean and self._roster.supports(gateway, FEATURE_PACKED)
            for command in _cut(pending, step, packed=packed):
                yield topic, command.SerializeToString()

    def _first(self, witness: int) -> frozenset[int]:
        """A gateway of the first release expects its neighbours to be ordered at once."""
        if self._roster.supports(witness, FEATURE_PACKED):
            return frozenset([witness])
        return self._roster.around([witness], NEAR)

    def _concerns(self, packet: Packet, gateway: int, now_us: int) -> bool:
        """A gateway that was offline was nobody's neighbour then."""
        witnesses = packet.witnesses
        if gateway in packet.ordered or any(gateway in self._first(w) for w in witnesses):
            return True
        return packet.settles_ms * 1000 <= now_us and gateway in self._roster.around(
            witnesses, NEAR
        )

    def _order_from(self, packet: Packet, gateways: frozenset[int], now_us: int) -> None:
        for gateway in gateways - packet.ordered:
            self._queue(gateway, now_us + self._window_us).orders.append(packet)
        packet.ordered |= gateways

    def _queue(self, gateway: int, due_us: int) -> _Pending:
        if (pending := self._pending.get(gateway)) is None:
            pending = self._pending[gateway] = _Pending(due_us)
        pending.due_us = min(pending.due_us, due_us)
        self.due_us = due_us if self.due_us is None else min(self.due_us, due_us)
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
