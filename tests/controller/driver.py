"""The controller's pipeline over a real Redis, with a clock that the test moves."""

import secrets
from contextlib import asynccontextmanager

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Command, Status
from hopweave.v1.position_pb2 import Position
from hopweave.v1.uplink_pb2 import Losses, Uplinks
from hopweave.wire.forwarding import Orders, read_releases
from hopweave.wire.topics import Topics
from hopweave_controller.allowance import HeaderAllowance
from hopweave_controller.dispatch import Dispatcher
from hopweave_controller.identity import packet_numbers
from hopweave_controller.intake import read_reports
from hopweave_controller.pipeline import Pipeline
from hopweave_controller.roster import Roster
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.storage.store import Store
from hopweave_controller.timing import Timing
from tests.support.packets import START_US, report

TOPICS = Topics()


def number_of(packet):
    return int(packet_numbers(packet.header())[0])


def fragments_of(packet, numbers):
    return report(fragments=packet.fragments(number_of(packet), numbers))


def status(x_m=None, online=True, **position):
    place = Position(**position) if x_m is None else Position(x_m=x_m, y_m=0, **position)
    return Status(online=online, position=place).SerializeToString()


class PipelineDriver:
    def __init__(self, client, namespace, policy=Policy.BROADCAST, headers_per_s=5000):
        self.client, self.namespace, self.now_us = client, namespace, START_US
        self.roster, self.store = Roster(), Store(client, namespace, Timing())
        self.batches, self.losses = [], []
        self._allowance = HeaderAllowance(headers_per_s)
        self._dispatcher = Dispatcher(policy, 50, TOPICS, self.roster)
        self._pipeline = Pipeline(self.store, self._dispatcher, self, Timing(), lambda: self.now_us)

    def deliver(self, batch):
        self.batches.append(batch)

    def report_losses(self, message):
        self.losses += Losses.FromString(message).losses

    @property
    def uplinks(self):
        return list(Uplinks.FromString(b"".join(batch.message for batch in self.batches)).uplinks)

    async def hear(self, *messages):
        """One batch of (gateway, report) pairs."""
        await self._pipeline.process(read_reports(messages, self._allowance, self.now_us))

    async def wait_until(self, time_us, *, confirming=True):
        self.now_us = time_us
        await self._pipeline.tick([batch.token for batch in self.batches] if confirming else [])

    def commands(self):
        """The (topic, orders, releases) of each message since the last call."""
        parsed = ((topic, Command.FromString(data)) for topic, data in self._dispatcher.take_due())
        return [(topic, Orders.read(c.orders), read_releases(c).tolist()) for topic, c in parsed]


@asynccontextmanager
async def driver_on(url, namespace=None, **settings):
    client = await RedisServer(url).connect()
    try:
        yield PipelineDriver(client, namespace or secrets.token_hex(4), **settings)
    finally:
        await client.aclose()
