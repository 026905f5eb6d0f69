"""Replay a load to a controller process, as fast as it answers or in real time."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.policy import Policy
from hopweave.service.lifecycle import now_us, running
from hopweave.v1.forwarding_pb2 import Command
from hopweave.v1.uplink_pb2 import Losses, Uplinks
from hopweave.wire.topics import Topics
from hopweave_lab.harness.processes import LOOPBACK
from hopweave_lab.harness.waiting import until
from hopweave_lab.studies.speed.answers import Answers
from hopweave_lab.studies.speed.load import Load, Reports
from hopweave_lab.studies.speed.packet_library import BEAT_US, TURN_US, PacketLibrary
from hopweave_lab.studies.speed.publisher import CONNECT, publish
from hopweave_lab.studies.speed.settings import PATIENCE_S
from hopweave_lab.studies.speed.testbed import Testbed
from hopweave_lab.studies.speed.usage import cpu_s
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.subscriber import subscriber

AHEAD_BEATS = 3
"""How far the reports may run ahead of the controller's answers."""

_BEAT_S = BEAT_US / 1e6
_RATE_SPAN_S = 1.5
_UNFINISHED_PER_BEAT = 500
# Unfinished packets are dated back, so that the controller does not wait for their end.
_LONG_AGO_US = 5_000_000


class Pacer:
    def __init__(self, bed: Testbed, library: PacketLibrary, broker: asyncio.Transport) -> None:
        self._bed, self._library, self._topics = bed, library, (topics := Topics())
        filters = [topics.orders, topics.uplinks, topics.losses]
        self.link = subscriber(Broker.parse(bed.broker.url), filters, self._received)
        self._broker, self.answers = broker, Answers(library)
        self._load = Load(library, self.answers)
        self._owed = 0.0
        self._messages = self._gave_up = 0
        self.rate = self._least_rate = 20.0 if library.policy is Policy.LITERAL else 400.0
        """New packets in a second's worth of beats."""

    async def find_rate(self, duration_s: float) -> None:
        """Saturate the controller, and move the rate to where the beats pass in real time.

        Reports then hold as many rows, and packets last as long, as they would at that rate.
        """
        history: deque[tuple[float, int]] = deque()
        until_s = time.monotonic() + duration_s
        while (now_s := time.monotonic()) < until_s:
            history.append((now_s, self._load.headers + self._load.fragments))
            while len(history) > 2 and history[1][0] < now_s - _RATE_SPAN_S:
                history.popleft()
            if len(history) > 2 * AHEAD_BEATS:
                rows_per_s = (history[-1][1] - history[0][1]) / (now_s - history[0][0])
                self.rate = max(rows_per_s / self._library.rows_per_packet, self._least_rate)
            await self._play_when_wanted()

    async def saturate(self, duration_s: float) -> dict[str, float]:
        """Play beats as fast as the controller takes them. Returns the rates that it reached."""
        before, until_s = self._totals(), time.monotonic() + duration_s
        delivered = self.answers.check.right
        # On a slow machine the first uplink can take longer than that.
        while time.monotonic() < until_s or (
            self.answers.check.right == delivered and time.monotonic() < until_s + PATIENCE_S
        ):
            await self._play_when_wanted()
        return _rates(before, self._totals())

    async def fill(self, beats: int) -> None:
        """Play so many beats, as fast as the controller takes them."""
        for _ in range(beats):
            await self._play_when_wanted()

    async def wind_down(self, beats: int) -> None:
        """Play so many beats, no faster than real time or than the controller takes them."""
        due_s = time.monotonic()
        for _ in range(beats):
            await self._play_when_wanted()
            due_s = max(due_s + _BEAT_S, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())

    async def pace(self, duration_s: float) -> dict[str, float]:
        """Play in real time, each gateway in its turn, whether or not the controller keeps up."""
        before, due_s = self._totals(), time.monotonic()
        for _ in range(round(duration_s / _BEAT_S)):
            for gateway, reports in enumerate(self._next_beat()):
                await asyncio.sleep(due_s - time.monotonic())
                self.answers.turns_s.append(time.monotonic())
                self._publish(gateway, reports)
                due_s += TURN_US / 1e6
        return _rates(before, self._totals())

    async def leave_open(self, packets: int) -> None:
        """Open so many packets that will never be finished."""
        for left in range(packets, 0, -_UNFINISHED_PER_BEAT):
            await self._play_unfinished(min(left, _UNFINISHED_PER_BEAT))
        await self._catch_up()

    async def finish(self) -> None:
        """Play out what has begun, and check every uplink."""
        while self._load.is_playing:
            # Orders for bare headers are what shows how far the controller has got.
            await self._play_unfinished(1, bare=True)
        await self._catch_up()
        await until(lambda: not self.answers.check.awaited, PATIENCE_S)
        self._bed.controller.check_nothing_dropped()
        self.answers.verify()

    def _received(self, message: Message) -> None:
        match body := message.decode():
            case Uplinks():
                now_s = time.monotonic()
                for uplink in body.uplinks:
                    self.answers.note_uplink(uplink.transmission.packet, uplink.payload, now_s)
            case Losses():
                self._gave_up += len(body.losses)
            case Command():
                for number in memoryview(body.orders.packet).cast("I"):
                    self.answers.note_order(number)

    def _next_beat(self) -> Reports:
        new_packets, self._owed = divmod(self._owed + self.rate * _BEAT_S, 1)
        return self._load.next_beat(int(new_packets), now_us())

    async def _play_when_wanted(self) -> None:
        await self._hold_back(AHEAD_BEATS)
        self._play(self._next_beat())

    async def _play_unfinished(self, count: int, *, bare: bool = False) -> None:
        await self._hold_back(AHEAD_BEATS)
        for reports in self._load.unfinished(count, now_us() - _LONG_AGO_US, bare=bare):
            for gateway, of_gateway in enumerate(reports):
                self._publish(gateway, of_gateway)
        self._play(self._load.next_beat(0, now_us()))

    def _play(self, reports: Reports) -> None:
        for gateway, of_gateway in enumerate(reports):
            self.answers.turns_s.append(time.monotonic())
            self._publish(gateway, of_gateway)

    def _publish(self, gateway: int, reports: list[bytes]) -> None:
        self._messages += len(reports)
        publish(self._broker, self._topics.up(gateway + 1), reports)

    async def _catch_up(self) -> None:
        await self._play_unfinished(1, bare=True)
        await self._hold_back(0)

    async def _hold_back(self, beats: int) -> None:
        answers, beat = self.answers, self._load.beat
        await self._bed.controller.expect("answer", lambda: answers.has_reached(beat - beats))

    def _totals(self) -> dict[str, float]:
        return {
            "time_s": time.monotonic(),
            "packets_per_s": self.answers.check.right,
            "heard_per_s": len(self.answers.played),
            "gave_up_per_s": self._gave_up,
            "fragments_per_s": self._load.fragments,
            "messages_per_s": self._messages,
            "replay_speed": self._load.beat * _BEAT_S,
            "replayer_cores": time.process_time(),
            **{f"{name}_cores": cpu_s(process) for name, process in self._bed._asdict().items()},
        }


def _rates(before: dict[str, float], after: dict[str, float]) -> dict[str, float]:
    elapsed_s = after.pop("time_s") - before["time_s"]
    rates = {name: (total - before[name]) / elapsed_s for name, total in after.items()}
    if packets_per_s := rates["packets_per_s"]:
        cores = rates["controller_cores"] + rates["redis_cores"]
        return rates | {"cpu_us_per_packet": 1e6 * cores / packets_per_s}
    raise HopweaveError(f"the controller delivered nothing in {elapsed_s:.1f} s")


@asynccontextmanager
async def pacing(bed: Testbed, library: PacketLibrary) -> AsyncIterator[Pacer]:
    """On leaving, it raises unless every payload came out, right and once, and nothing was shed."""
    loop = asyncio.get_running_loop()
    broker, _ = await loop.create_connection(asyncio.Protocol, LOOPBACK, bed.broker.port)
    broker.write(CONNECT)
    with closing(broker):
        async with running((pacer := Pacer(bed, library, broker)).link.run()):
            await pacer.link.up.wait()
            yield pacer
            await pacer.finish()
