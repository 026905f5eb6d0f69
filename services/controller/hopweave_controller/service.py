"""The I/O around the controller: MQTT, Redis through its outages, and the pace of the rounds."""

import asyncio
import logging
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from prometheus_client import Gauge, Histogram
from redis.exceptions import AuthenticationError

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Delivery, Will
from hopweave.mqtt.link import Link
from hopweave.policy import Policy
from hopweave.service.backoff import Backoff
from hopweave.service.lifecycle import running, steady_us
from hopweave.wire.forwarding import RESYNC
from hopweave.wire.topics import ANY_GATEWAY
from hopweave_controller.controller import Controller, Forwarding
from hopweave_controller.publisher import Output
from hopweave_controller.storage.server import FAILURES, RedisServer, eviction_policy
from hopweave_controller.storage.store import Store, check_namespace
from hopweave_controller.timing import LONGEST_ROUND_MS
from hopweave_controller.warm_up import compile_kernels

_SHORTEST_ROUND_S = 0.005
_OVERDUE_S = 2 * LONGEST_ROUND_MS / 1000
_DRAIN_S = 5

_log = logging.getLogger(__name__)
_waiting = Gauge("hopweave_controller_waiting", "Messages that are not yet stored or not yet sent.")
_gateways = Gauge("hopweave_controller_gateways", "Gateways online.")
_round_s = Histogram("hopweave_controller_round_seconds", "Time to process one batch of reports.")


@dataclass(frozen=True, kw_only=True)
class ControllerSettings(Forwarding):
    broker: Broker
    redis: RedisServer
    namespace: str
    connect_timeout_s: float = 0


class ControllerService:
    """Whenever messages may have been lost, it tells the gateways to resync.

    That is on connecting to the broker, on finding Redis again, and, as its will, on dying.
    """

    def __init__(self, settings: ControllerSettings, outputs: Sequence[Output] = ()) -> None:
        check_namespace(settings.namespace)
        compile_kernels(soft=settings.pools_soft)
        self._settings, self._outputs, topics = settings, outputs, settings.topics
        self._link = Link(
            settings.broker,
            f"controller-{secrets.token_hex(6)}",
            filters=[topics.status(ANY_GATEWAY)],
            shared=[topics.up(ANY_GATEWAY), topics.replay],
            on_message=self._received,
            on_connect=self._connected,
            will=Will(topics.orders, RESYNC),
            connect_timeout_s=settings.connect_timeout_s,
        )
        self.controller = Controller(settings, self._link, steady_us, outputs)
        window_s = 0 if settings.policy is Policy.LITERAL else settings.window_ms / 1000
        self._window_s = min(window_s, LONGEST_ROUND_MS / 1000)
        self._store: Store | None = None
        self._wake = asyncio.Event()
        self._redis_up = self._leaving = False
        _waiting.set_function(lambda: self.controller.waiting + self._link.backlog)
        _gateways.set_function(self.controller.roster.__len__)

    def health(self) -> dict[str, bool]:
        return {"broker": self._link.up.is_set(), "redis": self._redis_up}

    async def serve(self, stop: asyncio.Event) -> None:
        drained = asyncio.Event()
        outputs = [output.serve(drained) for output in self._outputs]
        async with running(self._link.run(), self._work(), *outputs) as (_, work, *serving):
            await stop.wait()
            await self._link.leave_share()
            self._leaving = True
            self._wake.set()
            finished, _ = await asyncio.wait([work], timeout=_DRAIN_S if self._redis_up else 0)
            if not finished:
                self._link.publish(self._settings.topics.orders, RESYNC)
            drained.set()
            await asyncio.gather(self._link.close(), *serving)

    def _received(self, delivery: Delivery) -> None:
        self.controller.receive(delivery.topic, delivery.payload)
        self._wake.set()

    def _connected(self) -> None:
        self.controller.connected()
        self._wake.set()

    async def _work(self) -> None:
        server, timeout_s = self._settings.redis, self._settings.connect_timeout_s
        backoff, ever_up = Backoff(timeout_s), False
        while True:
            try:
                client = await server.connect()
                try:
                    if policy := await eviction_policy(client):
                        _log.warning(
                            "Redis at %s may evict keys (maxmemory-policy %s). Packets can then be "
                            "lost or repeated when a controller restarts: set it to noeviction",
                            *(server, policy),
                        )
                    if self._store is None or type(client) is not type(self._store.client):
                        self._store = Store(client, self._settings.namespace)
                    self._store.client = client
                    self.controller.use(self._store)
                    return await self._run_rounds(resync=ever_up or backoff.failures > 0)
                finally:
                    with suppress(*FAILURES):
                        await client.aclose()
            except FAILURES as error:
                problem = f"cannot use Redis at {server}: {error}"
                if self._redis_up:
                    backoff.succeeded()
                    self._redis_up, ever_up = False, True
                if isinstance(error, AuthenticationError) and timeout_s and not ever_up:
                    raise HopweaveError(problem) from error
                if not backoff.failures and (ever_up or not timeout_s):
                    _log.warning("%s", problem)
                _heed_cancellation()
                await backoff.failed(problem)

    async def _run_rounds(self, *, resync: bool) -> None:
        controller, loop = self.controller, asyncio.get_running_loop()
        while not (self._leaving and self._is_drained()):
            started_s = loop.time()
            # Behind a slow Redis, reports must wait in the inbox, where gateways take turns.
            overdue = loop.call_later(_OVERDUE_S, self._link.watch)
            await controller.round()
            overdue.cancel()
            _round_s.observe(took_s := loop.time() - started_s)
            # Redis can be up and yet refuse to store, so only a round proves it back.
            if not self._redis_up and controller.has_joined:
                self._redis_up = True
                if resync:
                    _log.info("Redis is back")
                    self._link.publish(self._settings.topics.orders, RESYNC)
            _heed_cancellation()
            await self._rest(started_s + (0 if controller.is_behind else self._spacing_s(took_s)))
        await controller.leave()

    def _spacing_s(self, took_s: float) -> float:
        """A round has a fixed cost, so a report may wait, as long as it is through within a window.

        Under the lean policy the packet is about to end, and waits for no more than half of that.
        A cluster takes a call for each shard, which makes a round dearer than the wait.
        """
        if self._store and self._store.is_partitioned:
            return max(self._window_s, _SHORTEST_ROUND_S)
        slack_s = 0 if self._settings.policy is Policy.LEAN else self._window_s - took_s
        return max(slack_s, self._window_s / 2, _SHORTEST_ROUND_S)

    def _is_drained(self) -> bool:
        controller = self.controller
        return not (len(controller.inbox) or self._link.backlog or controller.publisher.busy)

    async def _rest(self, until_s: float) -> None:
        """Until then, and on until there is work."""
        controller, loop = self.controller, asyncio.get_running_loop()
        if until_s > loop.time() and not self._leaving:
            self._link.doze()
        else:
            self._link.watch()
        await asyncio.sleep(until_s - loop.time())
        self._link.poll()
        idle_s = (controller.due_us - controller.now_us()) / 1e6
        if idle_s > 0 and not (controller.is_behind or self._leaving):
            self._wake.clear()
            self._link.watch()
            timer = loop.call_later(idle_s, self._wake.set)
            await self._wake.wait()
            timer.cancel()


def _heed_cancellation() -> None:
    """Redis's client uses `wait_for`, which on Python 3.11 can swallow a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
