"""One connection's outgoing messages, from their publication to the broker's last word on them."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from paho.mqtt.client import MQTTMessageInfo
from prometheus_client import Counter

from hopweave.service.drops import drop

RETRY_AFTER_S = (0.25, 1.0, 4.0)
MOST_RETRYING = 1000
MOST_MESSAGES, MOST_BYTES = 30_000, 64 << 20

_log = logging.getLogger(__name__)
_refusals = Counter("hopweave_broker_refusals", "Attempts to publish that the broker refused.")


@dataclass(slots=True, eq=False)
class Publication:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    confirmed: Callable[[], None] | None
    refused: Callable[[], None] | None
    refusals: int = 0


class Outbox:
    """At most `window` messages are unacknowledged. Later ones wait in order, at either QoS."""

    def __init__(self, send: Callable[[Publication], MQTTMessageInfo], window: int) -> None:
        self._send, self._window = send, window
        self._waiting: deque[Publication] = deque()
        self._unwritten: deque[tuple[MQTTMessageInfo, Publication]] = deque()
        self._retrying: dict[Publication, asyncio.TimerHandle] = {}
        self._last_retained: dict[str, Publication] = {}
        self._refused_before = False
        self._bytes = 0
        self.unacknowledged: dict[int, Publication] = {}
        """By packet id, the oldest first."""
        self.backlog = 0

    @property
    def is_blocked(self) -> bool:
        """Whether messages are waiting for others to be acknowledged."""
        return bool(self._waiting)

    def add(self, message: Publication) -> bool:
        if self.backlog >= MOST_MESSAGES or self._bytes >= MOST_BYTES:
            drop("broker_backlog")
            return False
        self.backlog += 1
        self._bytes += len(message.payload)
        if message.retain:
            self._last_retained[message.topic] = message
        self._waiting.append(message)
        self._advance()
        return True

    def written(self) -> None:
        """At QoS 0 a message is done with once the socket has it."""
        while self._unwritten and self._unwritten[0][0].is_published():
            _, message = self._unwritten.popleft()
            self._finish(message, message.confirmed)

    def answered(self, packet_id: int, refusal: str | None) -> None:
        if message := self.unacknowledged.pop(packet_id, None):
            if refusal is None:
                self._finish(message, message.confirmed)
            else:
                self._refused(message, f"{refusal}, on {message.topic}")
            self._advance()

    def close(self) -> None:
        """Nothing more is sent, and nobody is called."""
        for timer in self._retrying.values():
            timer.cancel()
        for held in (self._waiting, self._unwritten, self._retrying, self.unacknowledged):
            held.clear()

    def _advance(self) -> None:
        waiting = self._waiting
        while waiting and (not waiting[0].qos or len(self.unacknowledged) < self._window):
            message = waiting.popleft()
            sent = self._send(message)
            if message.qos:
                self.unacknowledged[sent.mid] = message
            else:
                self._unwritten.append((sent, message))

    def _refused(self, message: Publication, detail: str) -> None:
        _refusals.inc()
        if not self._refused_before:
            self._refused_before = True
            _log.warning("the broker refused a message (%s)", detail)
        if message.refusals == len(RETRY_AFTER_S) or len(self._retrying) >= MOST_RETRYING:
            self._give_up(message, detail)
            return
        self._retrying[message] = asyncio.get_running_loop().call_later(
            RETRY_AFTER_S[message.refusals], self._retry, message, detail
        )
        message.refusals += 1

    def _retry(self, message: Publication, detail: str) -> None:
        del self._retrying[message]
        # It would otherwise take the place of a newer retained message.
        if message.retain and self._last_retained.get(message.topic) is not message:
            self._give_up(message, detail)
        else:
            self._waiting.append(message)
            self._advance()

    def _give_up(self, message: Publication, detail: str) -> None:
        drop("refused_by_broker", detail=detail)
        self._finish(message, message.refused)

    def _finish(self, message: Publication, callback: Callable[[], None] | None) -> None:
        self.backlog -= 1
        self._bytes -= len(message.payload)
        if message.retain and self._last_retained.get(message.topic) is message:
            del self._last_retained[message.topic]
        if callback:
            try:
                callback()
            except Exception:
                _log.exception("failed on the broker's answer about %s", message.topic)
