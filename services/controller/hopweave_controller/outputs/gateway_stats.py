"""What a server is told of each gateway: that it is there, where, and what it has received."""

import math
from collections import Counter, OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice, takewhile

from hopweave.phy.data_rates import DataRate
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Status
from hopweave.v1.position_pb2 import Position
from hopweave_controller.outputs.reception import Reception

INTERVAL_S = 30.0
"""As packet forwarders have it, and as servers expect by default."""

_CAPACITY = 100_000


@dataclass
class GatewayStats:
    """The counts are since the last report, and of this controller alone: servers add them up."""

    gateway_eui: int
    due_s: float
    online: bool | None = None
    """None if only its receptions tell of it."""
    degrees: tuple[float, float] | None = None
    """Its latitude and longitude."""
    changed: bool = False
    """Whether the server has yet to learn its state and position."""
    per_channel: Counter[int] = field(default_factory=Counter)
    per_rate: Counter[DataRate] = field(default_factory=Counter)
    forwarded: int = 0
    """Receptions that were sent by UDP, in `datagrams`, of which `acknowledged` were answered."""
    datagrams: int = 0
    acknowledged: int = 0

    @property
    def receptions(self) -> int:
        return self.per_channel.total()

    @property
    def shows_life(self) -> bool:
        """A server takes any statistics to mean that the gateway was just seen."""
        return bool(self.online or self.per_channel)


class StatsSchedule:
    """A report is due every interval, and at once on a change. An interval of 0 means never.

    While the server is away the counts go on adding up, so that nothing queues.
    """

    def __init__(self, interval_s: float, capacity: int = _CAPACITY) -> None:
        self._interval_s, self._capacity = interval_s, capacity
        self._gateways: OrderedDict[int, GatewayStats] = OrderedDict()
        """In the order in which they are due."""

    @property
    def next_s(self) -> float:
        return next(iter(self._gateways.values())).due_s if self._gateways else math.inf

    def of(self, eui: int) -> GatewayStats | None:
        return self._gateways.get(eui)

    def note(self, eui: int, status: Status) -> None:
        if not (stats := self._entry(eui, due_s=-math.inf)):
            return
        state = status.online, _degrees(status.position) if status.online else stats.degrees
        if state != (stats.online, stats.degrees):
            (stats.online, stats.degrees), stats.changed = state, True
            self._hasten(stats)

    def count(self, receptions: Iterable[Reception], now_s: float) -> None:
        for reception in receptions:
            if stats := self._entry(reception.gateway_eui, now_s + self._interval_s):
                stats.per_channel[reception.channel_hz] += 1
                stats.per_rate[reception.data_rate] += 1

    def repeat_states(self) -> None:
        for stats in list(self._gateways.values()):
            stats.changed = True
            self._hasten(stats)

    def hasten_counts(self) -> None:
        """For a controller that stops. The gateways' states outlast it."""
        for stats in list(self._gateways.values()):
            if stats.per_channel:
                self._hasten(stats)

    def due(self, now_s: float, limit: int) -> list[int]:
        due = takewhile(lambda stats: stats.due_s <= now_s, self._gateways.values())
        return [stats.gateway_eui for stats in islice(due, max(limit, 0))]

    def take(self, eui: int, now_s: float) -> GatewayStats:
        """Its report. The counts start again, and a gateway that is not online is forgotten."""
        stats = self._gateways.pop(eui)
        if stats.online:
            self._gateways[eui] = GatewayStats(eui, now_s + self._interval_s, True, stats.degrees)
        return stats

    def _entry(self, eui: int, due_s: float) -> GatewayStats | None:
        if self._interval_s and eui not in self._gateways:
            if len(self._gateways) < self._capacity:
                self._gateways[eui] = GatewayStats(eui, due_s)
            else:
                drop("output_too_many_gateways")
        return self._gateways.get(eui)

    def _hasten(self, stats: GatewayStats) -> None:
        stats.due_s = -math.inf
        self._gateways.move_to_end(stats.gateway_eui, last=False)


def _degrees(position: Position) -> tuple[float, float] | None:
    """Metres alone give no place on a map, and neither does a number that is out of range."""
    given = position.HasField("latitude") and position.HasField("longitude")
    if given and abs(position.latitude) <= 90 and abs(position.longitude) <= 180:
        return position.latitude, position.longitude
    return None
