"""The controller's output to network servers: hold each uplink, then give it to every sender."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from prometheus_client import Gauge

from hopweave.service.lifecycle import now_us, running
from hopweave.v1.forwarding_pb2 import Status
from hopweave.v1.uplink_pb2 import Uplinks
from hopweave_controller.outputs.backlog import Backlog
from hopweave_controller.outputs.gateway_stats import StatsSchedule
from hopweave_controller.outputs.hold import Hold

# The shortest sleep, so that packets that end close together share a turn.
_TICK_S = 0.005
# The controller's own work gets a turn after this many, however long a backlog is.
_SENDS_PER_TURN = 64
_DRAIN_S = 1.0

_waiting = Gauge("hopweave_output_waiting", "Receptions that are held, queued or unacknowledged.")


class Sender(Protocol):
    """The connection to one server. Nothing in it waits for the server, except `run`."""

    backlog: Backlog
    stats: StatsSchedule

    @property
    def next_s(self) -> float:
        """When it may next have something to do, by `time.monotonic`."""

    def transmit(self, now_s: float, limit: int) -> int:
        """Send what may go now of both, up to `limit` times, and say how many times it was."""

    async def run(self, wake: Callable[[], None]) -> None:
        """Stay connected until cancelled, and call `wake` on getting through."""

    async def close(self, timeout_s: float) -> None:
        """Give what it has sent this long to leave."""


class NetworkServers:
    def __init__(self, senders: Sequence[Sender]) -> None:
        self._senders, self._hold = senders, Hold()
        self._wake = asyncio.Event()
        _waiting.set_function(lambda: self.waiting)

    @property
    def waiting(self) -> int:
        return len(self._hold) + sum(len(sender.backlog) for sender in self._senders)

    def send(self, uplinks: bytes, handed_on: Callable[[], None] = lambda: None) -> None:
        """`handed_on` waits for the packets' ends and never for a server."""
        self._hold.add(Uplinks.FromString(uplinks).uplinks, now_us(), time.monotonic(), handed_on)
        self._wake.set()

    def note_status(self, eui: int, status: Status) -> None:
        for sender in self._senders:
            sender.stats.note(eui, status)
        self._wake.set()

    async def serve(self, stop: asyncio.Event) -> None:
        """On `stop`, the packets that are still on the air go at their ends, as ever."""
        connections = (sender.run(self._wake.set) for sender in self._senders)
        async with running(self._wake_on(stop), *connections):
            deadline_s = 0.0
            try:
                while not stop.is_set() or len(self._hold):
                    await self._turn(time.monotonic() if stop.is_set() else math.inf)
                deadline_s = time.monotonic() + _DRAIN_S
                await self._drain(deadline_s)
            finally:
                for sender in self._senders:
                    sender.backlog.abandon()
                    await sender.close(max(deadline_s - time.monotonic(), 0))

    async def _wake_on(self, stop: asyncio.Event) -> None:
        await stop.wait()
        self._wake.set()

    async def _drain(self, deadline_s: float) -> None:
        """The receptions, and then the statistics that count them."""
        while self.waiting and time.monotonic() < deadline_s:
            await self._turn(0)
        for sender in self._senders:
            sender.stats.hasten_counts()
        while any(sender.stats.next_s <= time.monotonic() for sender in self._senders):
            await self._turn(0)
            if time.monotonic() >= deadline_s:
                break

    async def _turn(self, latest_s: float) -> None:
        """Send what is due, and sleep until more may be, or until `latest_s`."""
        self._wake.clear()
        now_s = time.monotonic()
        ended, more = self._hold.take_ended(now_s), False
        for sender in self._senders:
            sender.backlog.add(ended, now_s)
            sender.stats.count(ended, now_s)
            more |= sender.transmit(now_s, _SENDS_PER_TURN) >= _SENDS_PER_TURN
        if more:
            await asyncio.sleep(0)
            return
        next_s = min(latest_s, self._hold.next_s, *(sender.next_s for sender in self._senders))
        delay_s = max(next_s - time.monotonic(), _TICK_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(None if delay_s == math.inf else delay_s):
                await self._wake.wait()
