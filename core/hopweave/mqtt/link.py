"""A link to the broker that comes back by itself."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import aiomqtt

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Connection, Delivery, RefusedError, Will
from hopweave.mqtt.limits import LimitError, Limits
from hopweave.mqtt.outbox import Publication
from hopweave.service.backoff import Backoff
from hopweave.service.drops import drop

_SHARE_GROUP = "hopweave"
_STEADY_S = 2
"""A connection that ends sooner counts as a failure, so two clients with one id slow down."""

_log = logging.getLogger(__name__)


class Link:
    """Nothing is queued while the link is down, and what it held when it went down is forgotten.

    A broker that crashes also forgets what it had acknowledged. So `on_connect`, which runs after
    each round of subscribing, is where a client catches up. MQTT 5 is tried first, and then 3.1.1.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        *,
        filters: Sequence[str] = (),
        shared: Sequence[str] = (),
        on_message: Callable[[Delivery], None] = lambda _: None,
        on_connect: Callable[[], None] = lambda: None,
        will: Will | None = None,
        connect_timeout_s: float = 0,
        keepalive_s: int = 4,
        subscribe_qos: int = 1,
    ) -> None:
        self._broker, self._client_id = broker, client_id
        self._filters, self._shared = list(filters), list(shared)
        self._on_message, self._on_connect, self._will = on_message, on_connect, will
        self._connect_timeout_s = connect_timeout_s
        self._keepalive_s, self._subscribe_qos = keepalive_s, subscribe_qos
        self._connection: Connection | None = None
        self._limits = Limits()
        self._closing = self._speaks_5 = False
        self._last_problem = ""
        self.up = asyncio.Event()
        self.connections = 0
        """How many times it has come up."""

    @property
    def backlog(self) -> int:
        """Messages that the broker has yet to accept or, at QoS 0, the socket to take."""
        return self._connection.outbox.backlog if self._connection else 0

    @property
    def max_payload_bytes(self) -> int:
        """By the broker's last word. It can change whenever the link comes up."""
        return self._limits.payload_bytes

    @property
    def can_share(self) -> bool:
        """Whether each message on a `shared` filter goes to one subscriber, and not to all."""
        return self._limits.shares

    async def run(self) -> None:
        """Stay connected until closed. Raises HopweaveError if it never gets in."""
        backoff = Backoff(self._connect_timeout_s)
        while not self._closing:
            try:
                reason = await self._serve(await self._connect(), backoff)
                problem = f"lost the broker at {self._broker}: {reason.strerror or reason}"
                unexplained = isinstance(reason, ConnectionResetError)
                if unexplained and backoff.failures and self.connections > 2:
                    problem += ", soon after connecting. Does another client have the same id?"
            except OSError as error:
                problem = f"cannot use the broker at {self._broker}: {error.strerror or error}"
                refused = isinstance(error, RefusedError) and self._connect_timeout_s
                if (refused or isinstance(error, LimitError)) and not self.connections:
                    raise HopweaveError(problem) from error
            if not self._closing:
                news = problem != self._last_problem or not backoff.failures
                if news and (self.connections or not self._connect_timeout_s):
                    _log.warning("%s: %s", self._client_id, problem)
                self._last_problem = problem
                await backoff.failed(problem)

    def publish(
        self,
        topic: str,
        payload: bytes,
        *,
        retain: bool = False,
        qos: int = 1,
        confirmed: Callable[[], None] | None = None,
        refused: Callable[[], None] | None = None,
    ) -> bool:
        """Return whether it was taken. It never blocks, and messages leave in order.

        `confirmed` is called when the broker accepts it or, at QoS 0, when the socket has it. One
        that the broker refuses is tried again, after later ones, and `refused` is called if that
        fails too. Neither is called before this returns, after False, or once the link is down.
        """
        if not topic or "+" in topic or "#" in topic:
            raise ValueError(f"cannot publish on {topic!r}")
        connection, limits = self._connection, self._limits
        if connection is None or connection.ended.done():
            return False
        if not limits.fits(topic, payload):
            named = "its Maximum Packet Size allows" if limits.packet_bytes else "the limit is"
            detail = f"{len(payload)} bytes on {topic}, and {named} {limits.payload_bytes}"
            drop("too_large_for_broker", detail=detail)
            return False
        if retain and not limits.retain:
            drop("refused_by_broker", detail=f"its Retain Available is off, on {topic}")
            return False
        message = Publication(topic, payload, min(qos, limits.qos), retain, confirmed, refused)
        return connection.outbox.add(message)

    def doze(self) -> None:
        """Leave what arrives to `poll`, until `watch`. Waking costs more than most messages do."""
        if self._connection:
            self._connection.doze()

    def poll(self) -> None:
        if self._connection:
            self._connection.poll()

    def watch(self) -> None:
        if self._connection:
            self._connection.watch()

    async def leave_share(self) -> None:
        """Stop taking shared messages. Those already on their way have arrived on return."""
        if self._connection and self._shared:
            with suppress(OSError):
                await self._connection.stop_listening(self._shared_filters())

    async def close(self, timeout_s: float = 3) -> None:
        """Wait for the backlog to clear, then disconnect. If it does not, the will is published."""
        self._closing = True
        self.watch()
        deadline_s = time.monotonic() + timeout_s
        while self.backlog and time.monotonic() < deadline_s:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        if self._connection and self.backlog:
            self._connection.abort()
        elif self._connection:
            await self._connection.close()

    async def _connect(self) -> Connection:
        if self._speaks_5:
            # The broker may have been replaced, or come back with other limits.
            with suppress(ConnectionResetError):
                return await self._open(version_5=True)
        self._speaks_5 = await self._try_version_5()
        return await self._open(version_5=self._speaks_5)

    async def _try_version_5(self) -> bool:
        """Learn the limits, which the will must respect, from a connection that asks for nothing.

        Given properties, amqtt misreads the request and waits. Without, it refuses. So does a
        broker that is just going down, which is why a refusal is not remembered.
        """
        trial = Connection(
            self._broker, self._client_id, version_5=True, keepalive_s=self._keepalive_s
        )
        try:
            await trial.open()
        except ConnectionResetError:
            return False
        await trial.close()
        self._accept(trial.limits)
        return True

    async def _open(self, *, version_5: bool) -> Connection:
        will, qos = self._will, self._limits.qos if version_5 else 1
        connection = Connection(
            self._broker,
            self._client_id,
            version_5=version_5,
            with_properties=version_5,
            keepalive_s=self._keepalive_s,
            will=aiomqtt.Will(will.topic, will.payload, qos, will.retain) if will else None,
            on_message=self._on_message,
        )
        await connection.open()
        return connection

    def _accept(self, limits: Limits) -> None:
        retain = self._will is not None and self._will.retain
        limits.require(retain=retain, filters=self._filters + self._shared)
        if limits.qos < self._limits.qos:
            _log.warning("the broker's Maximum QoS is 0, so it will confirm nothing that it gets")
        if self._speaks_5 and self._shared and not limits.shares and not self.connections:
            _log.warning(
                "the broker's Shared Subscription Available is off, "
                "so every controller gets every report"
            )
        self._limits = limits

    async def _serve(self, connection: Connection, backoff: Backoff) -> OSError:
        """Return why the connection ended."""
        try:
            self._accept(connection.limits)
            if filters := self._filters + self._shared_filters():
                await connection.listen(filters, self._subscribe_qos)
            if self._closing:
                await connection.close()
                return connection.ended.result()
            if self.connections:
                _log.info("%s: back on the broker", self._client_id)
            else:
                backoff.succeeded()
            self._connection, since_s = connection, time.monotonic()
            self.connections += 1
            self.up.set()
            self._on_connect()
            reason = await asyncio.shield(connection.ended)
            if time.monotonic() - since_s >= _STEADY_S:
                backoff.succeeded()
            return reason
        finally:
            self.up.clear()
            self._connection = None
            connection.abort()

    def _shared_filters(self) -> list[str]:
        group = f"$share/{_SHARE_GROUP}/" if self.can_share else ""
        return [group + topic for topic in self._shared]
