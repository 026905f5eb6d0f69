"""Replay a load to a controller process, as fast as it answers or in real time."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.policy import Policy
from hopweave.pooling.corrections import Corrections
from hopweave.service.lifecycle import now_us, running
from hopweave.v1.uplink_pb2 import Losses, Uplinks
from hopweave.wire.forwarding import Orders
from hopweave.wire.topics import Topics
from hopweave.wire.unpacking import parse_command
from hopweave_controller.inbox import BATCH_MESSAGES
from hopweave_lab.harness.processes import LOOPBACK
from hopweave_lab.harness.waiting import until
from hopweave_lab.studies.speed.answers import Answers
from hopweave_lab.studies.speed.backhaul import Backhaul
from hopweave_lab.studies.speed.load import Load, Reports
from hopweave_lab.studies.speed.packet_library import BEAT_US, TURN_US, PacketLibrary
from hopweave_lab.studies.speed.radios import Radios
from hopweave_lab.studies.speed.scenario import GATEWAYS
from hopweave_lab.studies.speed.settings import PATIENCE_S
from hopweave_lab.studies.speed.testbed import Testbed
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.subscriber import subscriber

AHEAD_BEATS = 6
"""How far the reports may run ahead of the controller's answers."""

_BEAT_S = BEAT_US / 1e6
_RATE_SPAN_S, _SILENCE_S = 1.5, 0.001
_UNFINISHED_PER_BEAT = 500
_CALIBRATING_PER_S, _CALIBRATING_S = 200, 180


class Pacer:
    def __init__(self, bed: Testbed, library: PacketLibrary, radios: Radios) -> None:
        self._bed, self._library, self._radios, self._topics = bed, library, radios, Topics()
        topics = self._topics
        filters = [topics.orders, topics.uplinks, topics.losses, topics.calibration]
        self.link = subscriber(Broker.parse(bed.broker.url), filters, self._received)
        self.backhauls: list[Backhaul] = []
        self.answers = Answers(library)
        self._load, self._corrections = Load(library, radios, self.answers), Corrections.empty()
        self._owed = 0.0
        self._messages = self._gave_up = self._heard = 0
        self._ahead_beats = AHEAD_BEATS
        self.rate = self._least_rate = 20.0 if library.policy is Policy.LITERAL else 400.0
        """New packets in a second's worth of beats."""

    @property
    def played(self) -> int:
        return self._load.started

    def note_command(self, message: bytes) -> None:
        if (command := parse_command(message)).HasField("orders"):
            self.answers.note_orders(Orders.read(command.orders))

    async def calibrate(self) -> None:
        """Play until the controller has found every gateway's clock. Until then it may lose."""
        rate, self.rate = self.rate, max(_CALIBRATING_PER_S, self._radios.count)
        until_s = time.monotonic() + _CALIBRATING_S
        while not self._radios.are_calibrated_by(self._corrections):
            if time.monotonic() > until_s:
                raise HopweaveError(f"the gateways are not calibrated after {_CALIBRATING_S} s")
            await self.keep_pace(0.5)
        self.answers.excuse_all()
        self.rate = rate

    async def find_rate(self, duration_s: float, packets: int = 0) -> None:
        """Saturate the controller, and move the rate to where the beats pass in real time.

        Reports then hold as many rows, and packets last as long, as they would at that rate.
        It goes on for that long, and until so many packets have been played.
        """
        history: deque[tuple[float, int]] = deque()
        until_s = time.monotonic() + duration_s
        while (now_s := time.monotonic()) < until_s or self.played < packets:
            history.append((now_s, self._load.rows))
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

    async def wind_down(self, duration_s: float) -> None:
        """Play that much air time, no faster than real time or than the controller takes it."""
        due_s = time.monotonic()
        for _ in range(round(duration_s / _BEAT_S)):
            await self._play_when_wanted()
            due_s = max(due_s + _BEAT_S, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())

    async def keep_pace(self, duration_s: float) -> None:
        """Play in real time, each gateway in its turn, whether or not the controller keeps up."""
        due_s = time.monotonic()
        for _ in range(round(duration_s / _BEAT_S)):
            for reports in self._next_turns():
                await asyncio.sleep(due_s - time.monotonic())
                self._publish(reports)
                due_s += TURN_US / 1e6

    async def pace(self, duration_s: float) -> dict[str, float]:
        """The same. Returns the rates."""
        before = self._totals()
        await self.keep_pace(duration_s)
        return _rates(before, self._totals())

    async def leave_open(self, packets: int) -> None:
        """Open so many packets that will never be finished."""
        for left in range(packets, 0, -_UNFINISHED_PER_BEAT):
            await self._play_unfinished(min(left, _UNFINISHED_PER_BEAT))
        await self.play_out()

    async def play_out(self) -> None:
        """Finish what has begun, and check every uplink."""
        while True:
            # Orders for bare headers are what shows how far the controller has got.
            await self._play_unfinished(1, bare=True)
            if not self._load.is_playing:
                break
        await self._hold_back(0)
        await until(lambda: not self.answers.check.awaited, PATIENCE_S)
        for controller in self._bed.controllers:
            controller.check_nothing_dropped()
        self.answers.verify()

    def _received(self, message: Message) -> None:
        self._heard += 1
        if message.topic == self._topics.uplinks:
            now_s = time.monotonic()
            for uplink in Uplinks.FromString(message.payload).uplinks:
                self.answers.note_uplink(uplink.payload, now_s)
        elif message.topic == self._topics.losses:
            self._gave_up += len(Losses.FromString(message.payload).losses)
        elif message.topic == self._topics.calibration:
            self._corrections = Corrections.parse(message.payload)
        else:
            self.note_command(message.payload)

    def _next_turns(self, *, begin: bool = True) -> list[Reports]:
        if begin:
            new_packets, self._owed = divmod(self._owed + self.rate * _BEAT_S, 1)
            self._load.start(int(new_packets), now_us())
        turns: list[Reports] = [{} for _ in range(GATEWAYS)]
        for gateway, reports in self._load.next_beat().items():
            turns[gateway % GATEWAYS][gateway] = reports
        return turns

    async def _play_when_wanted(self) -> None:
        await self._catch_up()
        await self._hold_back(self._ahead_beats)
        before = self._messages
        for reports in self._next_turns():
            self._publish(reports)
        # Beyond one batch the inbox serves gateways in turn, so an answer vouches for no other.
        fitting = BATCH_MESSAGES // max(self._messages - before, 1)
        self._ahead_beats = min(max(fitting, 1), AHEAD_BEATS)

    async def _play_unfinished(self, count: int, *, bare: bool = False) -> None:
        await self._hold_back(self._ahead_beats)
        self._load.start_unfinished(count, now_us(), bare=bare)
        for reports in self._next_turns(begin=False):
            self._publish(reports)

    def _publish(self, turn: Reports) -> None:
        self.answers.turns_s.append(time.monotonic())
        for gateway, reports in turn.items():
            self._messages += len(reports)
            self.backhauls[gateway].report(reports)

    async def _catch_up(self) -> None:
        """A replayer with no time to spare would leave uplinks unread, and count them late."""
        heard = None
        while heard != self._heard:
            heard = self._heard
            await asyncio.sleep(_SILENCE_S)

    async def _hold_back(self, beats: int) -> None:
        answers, beat = self.answers, self._load.beat
        await self._bed.controller.expect("answer", lambda: answers.has_reached(beat - beats))

    def _totals(self) -> dict[str, float]:
        return {
            "time_s": time.monotonic(),
            "packets_per_s": self.answers.check.right,
            "heard_per_s": self.played,
            "gave_up_per_s": self._gave_up,
            "fragments_per_s": self._load.fragments,
            "messages_per_s": self._messages,
            "replay_speed": self._load.beat * _BEAT_S,
            "replayer_cores": time.process_time(),
            **{f"{kind}_cores": used_s for kind, used_s in self._bed.cpu_s().items()},
        }


def _rates(before: dict[str, float], after: dict[str, float]) -> dict[str, float]:
    elapsed_s = after.pop("time_s") - before["time_s"]
    rates = {name: (total - before[name]) / elapsed_s for name, total in after.items()}
    if packets_per_s := rates["packets_per_s"]:
        cores = rates["controller_cores"] + rates["redis_cores"]
        return rates | {"cpu_us_per_packet": 1e6 * cores / packets_per_s}
    raise HopweaveError(f"the controller delivered nothing in {elapsed_s:.1f} s")


@asynccontextmanager
async def pacing(
    bed: Testbed, library: PacketLibrary, *, cells: int = 1, plain: bool = False
) -> AsyncIterator[Pacer]:
    """On leaving, it raises unless every payload came out, right and once, and nothing was shed."""
    loop, radios = asyncio.get_running_loop(), Radios(cells, now_us(), plain=plain)
    pacer = Pacer(bed, library, radios)
    async with running(pacer.link.run()), AsyncExitStack() as stack:
        await pacer.link.up.wait()
        for eui, status in enumerate(radios.statuses(), 1):
            make = partial(Backhaul, eui, status, pacer.note_command, plain=plain)
            transport, backhaul = await loop.create_connection(make, LOOPBACK, bed.broker.port)
            stack.callback(transport.close)
            pacer.backhauls.append(backhaul)
        if not await until(lambda: all(b.is_subscribed for b in pacer.backhauls), PATIENCE_S):
            raise HopweaveError(f"the broker did not take {radios.count} connections")
        if not plain:
            await pacer.calibrate()
        yield pacer
        await pacer.play_out()
