"""Play a recording's reports to a controller, at the pace at which they were heard."""

import asyncio
import time
from collections.abc import Callable, Iterator

from hopweave.errors import HopweaveError
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import Report, Status
from hopweave.wire.topics import Topics
from hopweave_lab.harness.waiting import until
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.events import events_of
from hopweave_lab.traffic.retiming import Retimer

PATIENCE_S = 10.0
"""How long the controller may take over an order, and over the last uplinks."""

_MOST_UNCONFIRMED = 1000


class Replay:
    def __init__(self, read: Callable[[], Iterator[Message]]) -> None:
        """The whole recording is read once here, so that nothing of a damaged one is sent."""
        times_us = [message.time_us for message in read() if _is_report(message)]
        if not times_us:
            raise HopweaveError("the recording has no reports of gateways to replay")
        self._read, self._first_us = read, times_us[0]
        self._retimer = Retimer(0)
        self._reports = 0

    def note(self, message: Message) -> None:
        """Take in the live traffic."""
        if not _is_report(message):
            for event in events_of(message):
                self._retimer.note_live(event)

    async def play(self, link: Link, topics: Topics) -> None:
        retimer, started_s = self._retimer, time.monotonic()
        retimer.shift_us = now_us() - self._first_us
        for message in self._read():
            topic = f"{topics.root}/{message.topic}"
            if _is_report(message):
                due_s = started_s + (message.time_us - self._first_us) / 1e6
                await asyncio.sleep(due_s - time.monotonic())
                await self._send(link, topic, message)
                continue
            for event in events_of(message):
                retimer.note_recorded(event)
                if event["kind"] == "status" and event["features"]:
                    # The controller learns that it can be calibrated, and not that it is there.
                    status = Status(name=event["name"], features=event["features"])
                    link.publish(topic, status.SerializeToString())
        await until(lambda: not retimer.check.awaited, PATIENCE_S)

    def conclusion(self) -> str:
        """Raises unless every recorded payload came out again."""
        check, left_out = self._retimer.check, self._retimer.left_out
        total = check.right + check.wrong + len(check.awaited)
        said = f"the controller delivered {check.right} of the {total} recorded payloads"
        if left_out:
            said += f", not counting {left_out} whose packets began before the recording"
        if check.right < total:
            raise HopweaveError(f"{said}: {len(check.awaited)} missing, {check.wrong} different")
        return f"Replayed {self._reports} reports: {said}."

    async def _send(self, link: Link, topic: str, message: Message) -> None:
        retimer, report = self._retimer, message.payload
        if not await until(lambda: retimer.is_ready(report), PATIENCE_S):
            if not retimer.answered:
                raise HopweaveError(
                    f"no controller answered in {PATIENCE_S:g} s: check --broker and --prefix"
                )
            retimer.stop_waiting(report)
        await until(lambda: link.backlog < _MOST_UNCONFIRMED, PATIENCE_S)
        # An empty report is sent only if it was recorded so.
        if (retimed := retimer.retime(message.gateway or 0, report)) or not report:
            if link.connections > 1 or not link.publish(topic, retimed):
                raise HopweaveError("lost the broker during the replay")
            self._reports += 1


def _is_report(message: Message) -> bool:
    return message.carries is Report
