"""The watcher's I/O: every topic of the protocol in, and lines and a recording out."""

import asyncio
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.service.lifecycle import running
from hopweave.wire.topics import Topics
from hopweave_lab.harness.waiting import until
from hopweave_lab.monitor.watch.follower import Follower
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.events import Event, events_of
from hopweave_lab.traffic.recording import Recorder
from hopweave_lab.traffic.replay import Replay
from hopweave_lab.traffic.subscriber import subscriber

_say = partial(print, file=sys.stderr)


@dataclass(frozen=True)
class Printer:
    line: Callable[[Event], str]
    follower: Follower | None = None

    def show(self, events: Iterable[Event]) -> None:
        picked = self.follower.pick(events) if self.follower else events
        sys.stdout.writelines(f"{self.line(event)}\n" for event in picked)
        sys.stdout.flush()


@dataclass(frozen=True, kw_only=True)
class WatchSettings:
    broker: Broker
    topics: Topics
    printer: Printer | None
    record: Path | None = None
    replay: Replay | None = None
    duration_s: float | None = None
    connect_timeout_s: float = 0


class Watcher:
    def __init__(self, settings: WatchSettings) -> None:
        self._settings = settings
        # What fails while a message is handled must end the command, so it is done in a task.
        self._heard: asyncio.Queue[Message] = asyncio.Queue()
        filters, timeout_s = [f"{settings.topics.root}/#"], settings.connect_timeout_s
        self._link = subscriber(settings.broker, filters, self._queue, connect_timeout_s=timeout_s)

    def health(self) -> dict[str, bool]:
        return {"broker": self._link.up.is_set()}

    async def serve(self, stop: asyncio.Event) -> None:
        async with running(self._link.run()):
            await until(lambda: self._link.up.is_set() or stop.is_set())
            if not stop.is_set():
                await self._watch(stop)
            await self._link.close()

    async def _watch(self, stop: asyncio.Event) -> None:
        settings, replay = self._settings, self._settings.replay
        with Recorder(settings.record) if settings.record else nullcontext() as recorder:
            _say(f"Watching {settings.topics.root}/# at {settings.broker}")
            playing = [replay.play(self._link, settings.topics)] if replay else []
            async with running(self._handle(recorder), stop.wait(), *playing) as tasks:
                await asyncio.wait(
                    tasks, timeout=settings.duration_s, return_when=asyncio.FIRST_COMPLETED
                )
                await self._heard.join()
        if recorder:
            _say(f"Recorded {recorder.messages} messages in {settings.record}")
        if self._link.connections > 1 or not self._link.up.is_set():
            _say("The broker was lost for a time, so messages may be missing.")
        if replay and stop.is_set():
            raise HopweaveError("the replay was stopped before its end")
        if replay:
            _say(replay.conclusion())

    def _queue(self, message: Message) -> None:
        topic = message.topic.removeprefix(f"{self._settings.topics.root}/")
        self._heard.put_nowait(message._replace(topic=topic))

    async def _handle(self, recorder: Recorder | None) -> None:
        printer, replay = self._settings.printer, self._settings.replay
        while True:
            message = await self._heard.get()
            if recorder:
                recorder.add(message)
            if replay:
                replay.note(message)
            if printer:
                printer.show(events_of(message))
            self._heard.task_done()
