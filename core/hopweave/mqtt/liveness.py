"""Keep a connection alive, and notice when it is not, with as few timers as that takes."""

import asyncio
import time
from collections.abc import Callable

from paho.mqtt import client as paho

from hopweave.mqtt.outbox import Outbox
from hopweave.mqtt.stream import PATIENCE_S, Stream

_SLACK_S = 0.02
"""paho notes the time a moment after the stream does."""
_SLOWEST_BYTES_PER_S = 4000


class Liveness:
    """paho is asked to ping only after a keep-alive of silence in either direction.

    It then waits another keep-alive for the answer. TCP gives up sooner, unless a proxy or a hung
    broker's kernel goes on acknowledging. So a ping or a message at QoS 1 is timed here too.
    """

    def __init__(
        self,
        client: paho.Client,
        stream: Stream,
        outbox: Outbox,
        give_up: Callable[[str], None],
        rouse: Callable[[], None],
    ) -> None:
        """`rouse` makes a connection read, if it has been dozing."""
        self._rouse = rouse
        self._client, self._stream, self._outbox, self._give_up = client, stream, outbox, give_up
        self._loop = asyncio.get_running_loop()
        self._pinged_s = self._asked_s = 0.0
        self._stopped = False
        self._ping_timer: asyncio.TimerHandle | None = None
        self._answer_timer: asyncio.TimerHandle | None = None
        # This is the broker's Server Keep Alive, if it named one. 0 turns pings off.
        if client.keepalive:
            self._schedule_ping()

    def expect_answer(self) -> None:
        """Call when the broker comes to owe an acknowledgement, having owed none."""
        self._asked_s = time.monotonic()
        if self._answer_timer is None:
            self._answer_timer = self._loop.call_later(PATIENCE_S, self._check_answer)

    def stop(self) -> None:
        self._stopped = True
        for timer in (self._ping_timer, self._answer_timer):
            if timer:
                timer.cancel()

    def _until_ping_s(self) -> float:
        quiet_since_s = max(min(self._stream.read_s, self._stream.written_s), self._pinged_s)
        return quiet_since_s + self._client.keepalive - time.monotonic()

    def _schedule_ping(self) -> None:
        wait_s = max(self._until_ping_s(), 0) + _SLACK_S
        self._ping_timer = self._loop.call_later(wait_s, self._ping)

    def _ping(self) -> None:
        client = self._client
        self._rouse()
        if self._until_ping_s() <= 0:
            queued_before = client.want_write()
            client.loop_misc()
            if client.socket() is None:
                return
            if client.want_write() and not queued_before:
                self._pinged_s = time.monotonic()
                if client.keepalive > PATIENCE_S and not self._outbox.unacknowledged:
                    self.expect_answer()
        if not self._stopped:
            self._schedule_ping()

    def _check_answer(self) -> None:
        self._rouse()
        self._answer_timer = None
        oldest = next(iter(self._outbox.unacknowledged.values()), None)
        if self._stopped or (oldest is None and self._stream.read_s >= self._pinged_s):
            return
        # A long message takes its time over a slow link, and is answered only at its end.
        allowed_s = PATIENCE_S + (len(oldest.payload) / _SLOWEST_BYTES_PER_S if oldest else 0)
        left_s = max(self._asked_s, self._stream.read_s) + allowed_s - time.monotonic()
        if left_s > 0:
            self._answer_timer = self._loop.call_later(left_s, self._check_answer)
        else:
            self._give_up(f"no answer for {allowed_s:.0f} s")
