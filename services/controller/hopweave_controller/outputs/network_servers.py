"""The controller's output to network servers: hold each uplink, then give it to every sender."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from prometheus_client import Gauge

from hopweave.service.lifecycle import now_us, running
from hopweave.v1.position_pb2 import Position
from hopweave.v1.uplink_pb2 import Uplinks
from hopweave_controller.outputs.backlog import Backlog
from hopweave_controller.outputs.gateway_stats import StatsSchedule
from hopweave_controller.outputs.hold import Hold

_TICK_S = 0.005
# The controller's own work gets a turn after this many, however long a backlog is.
_SENDS_PER_TURN = 64
_DRAIN_S = 1.0

_waiting = Gauge("hopweave_output_waiting", "Receptions that are held, queued or unacknowledged.")


class Sender(Protocol):
    """The connection to one server. Nothing in it waits for the server, except `run`."""

    backlog: Backlog
    stats: StatsSchedule

    def transmit(self, limit: int) -> int:
        """Send what may go now of both, up to `limit` times, and say how many times it was."""

    async def run(self) -> None:
        """Stay connected until cancelled."""

    async def close(self, timeout_s: float) -> None:
        """Give what it has sent this long to leave."""


class NetworkServers:
    def __init__(self, senders: Sequence[Sender]) -> None:
        self._senders, self._hold = senders, Hold()
        _waiting.set_function(lambda: self.waiting)

    @property
    def waiting(self) -> int:
        return len(self._hold) + sum(len(sender.backlog) for sender in self._senders)

    def send(self, uplinks: bytes, handed_on: Callable[[], None] = lambda: None) -> None:
        """`handed_on` waits for the packets' ends and never for a server."""
        self._hold.add(Uplinks.FromString(uplinks).uplinks, now_us(), time.monotonic(), handed_on)

    def note_gateway(self, eui: int, position: Position | None) -> None:
        """A gateway is online, with a position that may be empty. None means that it is offline."""
        for sender in self._senders:
            sender.stats.note(eui, position)

    async def serve(self, stop: asyncio.Event) -> None:
        """On `stop`, the packets that are still on the air go at their ends, as ever."""
        async with running(*(sender.run() for sender in self._senders)):
            deadline_s = 0.0
            try:
                while not stop.is_set() or len(self._hold):
                    await self._turn()
                deadline_s = time.monotonic() + _DRAIN_S
                await self._drain(deadline_s)
            finally:
                for sender in self._senders:
                    sender.backlog.expire(math.inf)
                    await sender.close(max(deadline_s - time.monotonic(), 0))

    async def _drain(self, deadline_s: float) -> None:
        """The receptions, and then the statistics that count them."""
        while self.waiting and time.monotonic() < deadline_s:
            await self._turn()
        for sender in self._senders:
            sender.stats.hasten_counts()
        while any(sender.stats.due(time.monotonic(), 1) for sender in self._senders):
            await self._turn()
            if time.monotonic() >= deadline_s:
                break

    async def _turn(self) -> None:
        now_s = time.monotonic()
        ended, more = self._hold.take_ended(now_s), False
        for sender in self._senders:
            sender.backlog.expire(now_s)
            sender.backlog.add(ended, now_s)
            sender.stats.count(ended, now_s)
            more |= sender.transmit(_SENDS_PER_TURN) >= _SENDS_PER_TURN
        await asyncio.sleep(0 if more else _TICK_S)
