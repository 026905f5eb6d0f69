"""The obvious design, as a baseline: each message has its own round trip to Redis.

It is the production pipeline under the literal policy, without the inbox that merges messages.
"""

import asyncio
import time
from contextlib import suppress

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Delivery
from hopweave.mqtt.link import Link
from hopweave.phy import reconstruction
from hopweave.policy import HEADERS_PER_S, Policy
from hopweave.service.lifecycle import now_us, running
from hopweave.wire.topics import ANY_GATEWAY, DEFAULT_PREFIX, Topics
from hopweave_controller.allowance import HeaderAllowance
from hopweave_controller.dispatch import Dispatcher
from hopweave_controller.intake import read_reports
from hopweave_controller.pipeline import Pipeline
from hopweave_controller.publisher import Publisher
from hopweave_controller.roster import Roster
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.storage.store import Store
from hopweave_controller.timing import Timing
from hopweave_lab.network.run.redis_state import connected

_TICK_S = 0.02


class OneByOneController:
    def __init__(self, broker: Broker, redis: RedisServer) -> None:
        reconstruction.compile_kernels()
        self._redis, self._topics = redis, Topics()
        self._waiting: asyncio.Queue[Delivery] = asyncio.Queue()
        self._allowance = HeaderAllowance(HEADERS_PER_S)
        self._link = Link(
            broker,
            "one-by-one",
            filters=[self._topics.up(ANY_GATEWAY)],
            on_message=self._waiting.put_nowait,
            manual_ack=True,
        )

    def health(self) -> dict[str, bool]:
        return {"broker": self._link.up.is_set()}

    async def serve(self, stop: asyncio.Event) -> None:
        dispatcher = Dispatcher(Policy.LITERAL, 0, self._topics, Roster())
        publisher, timing, next_tick_s = Publisher(self._link, self._topics), Timing(), 0.0
        async with connected(self._redis) as client, running(self._link.run()):
            store = Store(client, DEFAULT_PREFIX, timing)
            pipeline = Pipeline(store, dispatcher, publisher, timing, now_us)
            while not stop.is_set():
                if delivery := await self._next():
                    await self._process(pipeline, delivery)
                if time.monotonic() >= next_tick_s:
                    next_tick_s = time.monotonic() + _TICK_S
                    confirmed, publisher.confirmed = publisher.confirmed, []
                    await pipeline.tick(confirmed)
                for topic, command in dispatcher.take_due():
                    self._link.publish(topic, command)

    async def _next(self) -> Delivery | None:
        if not self._waiting.empty():
            return self._waiting.get_nowait()
        with suppress(TimeoutError):
            return await asyncio.wait_for(self._waiting.get(), _TICK_S)
        return None

    async def _process(self, pipeline: Pipeline, delivery: Delivery) -> None:
        if sender := self._topics.gateway_of(delivery.topic):
            reports = [(sender[0], delivery.payload)]
            await pipeline.process(read_reports(reports, self._allowance, now_us()))
        delivery.acknowledge()
