"""The obvious design, as a baseline: each message has its own round trip to Redis.

It is the production controller under the literal policy, given one message a round.
"""

import asyncio
from contextlib import suppress

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Delivery
from hopweave.mqtt.link import Link
from hopweave.policy import Policy
from hopweave.service.lifecycle import running, steady_us
from hopweave.wire.topics import ANY_GATEWAY, DEFAULT_PREFIX, Topics
from hopweave_controller.controller import Controller, Forwarding
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.storage.store import Store
from hopweave_controller.timing import Timing
from hopweave_controller.warm_up import compile_kernels
from hopweave_lab.network.run.redis_state import connected
from hopweave_lab.studies.speed.settings import ENDLESS_HOLD_MS

_TICK_S = 0.02


class OneByOneController:
    def __init__(self, broker: Broker, redis: RedisServer) -> None:
        compile_kernels()
        self._redis, topics = redis, Topics()
        self._waiting: asyncio.Queue[Delivery] = asyncio.Queue()
        self._link = Link(
            broker,
            "one-by-one",
            filters=[topics.up(ANY_GATEWAY)],
            on_message=self._waiting.put_nowait,
        )
        timing = Timing(hold_ms=ENDLESS_HOLD_MS)
        settings = Forwarding(topics=topics, timing=timing, policy=Policy.LITERAL)
        self._controller = Controller(settings, self._link, steady_us)

    def health(self) -> dict[str, bool]:
        return {"broker": self._link.up.is_set(), "redis": self._controller.is_working}

    async def serve(self, stop: asyncio.Event) -> None:
        async with connected(self._redis) as client, running(self._link.run()):
            self._controller.use(Store(client, DEFAULT_PREFIX))
            while not stop.is_set():
                with suppress(TimeoutError):
                    async with asyncio.timeout(_TICK_S):
                        self._controller.receive(*await self._waiting.get())
                await self._controller.round()
