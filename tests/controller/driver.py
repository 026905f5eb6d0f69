"""A controller over a real Redis, with a link and a clock that the test holds."""

import asyncio
import secrets
from collections import defaultdict
from contextlib import asynccontextmanager

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Status
from hopweave.v1.position_pb2 import Position
from hopweave.v1.uplink_pb2 import Losses, Uplinks
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Orders, origins_hz, read_releases
from hopweave.wire.topics import Topics
from hopweave.wire.unpacking import parse_command
from hopweave_controller.controller import Controller, Forwarding
from hopweave_controller.identity import packet_numbers
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.storage.store import Store
from hopweave_controller.timing import Timing
from tests.support.packets import START_US, report

TOPICS = Topics()


def number_of(packet):
    order = packet.order(0)
    return int(packet_numbers(order.word, order.payload_start_us, origins_hz(order))[0])


def fragments_of(packet, numbers):
    return report(fragments=packet.fragments(number_of(packet), numbers))


def status(x_m=None, online=True, features=0, **position):
    place = Position(**position) if x_m is None else Position(x_m=x_m, y_m=0, **position)
    return Status(online=online, position=place, features=features).SerializeToString()


class ControllerDriver:
    backlog, max_payload_bytes, refusing = 0, MAX_MESSAGE_BYTES, False

    def __init__(self, client, namespace, now_us, policy=Policy.BROADCAST, fast_us=0, **settings):
        self.client, self.namespace, self.now_us = client, namespace, now_us
        self.published, self.confirming, self._commands = defaultdict(list), True, []
        self._confirmations, self.up = [], asyncio.Event()
        self.up.set()
        settings = Forwarding(
            topics=TOPICS, timing=Timing(), policy=policy, window_ms=0, **settings
        )
        self.controller = Controller(settings, self, lambda: self.now_us + fast_us)
        self.store = Store(client, namespace, lambda: self.now_us // 1000)
        self.controller.use(self.store)

    def publish(self, topic, payload, confirmed=None, refused=None, **_):
        if self.refusing and refused:
            self._confirmations.append(refused)
            return True
        self.published[topic].append(payload)
        if topic.endswith(("/orders", "/down")):
            self._commands.append((topic, parse_command(payload)))
        if confirmed and self.confirming:
            self._confirmations.append(confirmed)
        return True

    @property
    def uplinks(self):
        return list(Uplinks.FromString(b"".join(self.published[TOPICS.uplinks])).uplinks)

    @property
    def losses(self):
        return list(Losses.FromString(b"".join(self.published[TOPICS.losses])).losses)

    async def hear(self, *messages):
        """One batch of (gateway, report) pairs."""
        for gateway, message in messages:
            self.controller.receive(TOPICS.up(gateway), message)
        await self.work()

    async def work(self):
        """Until it has nothing more to do at this moment."""
        while True:
            await self.controller.round()
            while self._confirmations:
                self._confirmations.pop()()
            if not (
                self.controller.is_behind or self.controller.due_us <= self.controller.now_us()
            ):
                return

    async def wait_until(self, time_us):
        self.now_us = time_us
        await self.work()

    async def join(self, *others):
        """Until it, and any others, own their shares."""
        drivers = (self, *others)
        while True:
            for driver in drivers:
                await driver.wait_until(self.now_us)
            if all(d.controller.is_working and len(d.store.others) == len(others) for d in drivers):
                return
            self.now_us += 100_000

    def take_commands(self):
        """The topic and the `Command` of each message since the last call."""
        commands, self._commands = self._commands, []
        return commands

    def commands(self):
        """The same as (topic, orders, releases)."""
        taken = self.take_commands()
        return [(topic, Orders.read(c.orders), read_releases(c).tolist()) for topic, c in taken]


@asynccontextmanager
async def driver_on(url, namespace=None, now_us=START_US - 200_000, beside=(), **settings):
    client = await RedisServer(url).connect()
    try:
        driver = ControllerDriver(client, namespace or secrets.token_hex(4), now_us, **settings)
        await driver.join(*beside)
        await driver.wait_until(max(driver.now_us, START_US))
        yield driver
    finally:
        await client.aclose()
