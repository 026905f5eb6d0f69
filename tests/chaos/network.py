"""A whole network on a virtual clock: the real agents and controllers, over a real Redis."""

import random
import secrets

from redis.exceptions import ConnectionError as RedisDown

from hopweave.v1.forwarding_pb2 import Status
from hopweave.v1.uplink_pb2 import Losses, Replay, Uplinks
from hopweave.wire.forwarding import FEATURES, RESYNC
from hopweave.wire.soft import Answered, SoftValues
from hopweave.wire.topics import ANY_GATEWAY, Topics
from hopweave.wire.uplinks import uplink_record
from hopweave_controller.controller import Controller, Forwarding
from hopweave_controller.storage.store import Store
from hopweave_controller.timing import Timing
from hopweave_gateway.agent import Agent, AgentSettings
from hopweave_sim.feed.segments import TICK_US, cut_segments
from hopweave_sim.feed.server import soft_radios, welcome
from tests.chaos.broker import Broker

EPOCH_US = 1_800_000_000_000_000
TOPICS = Topics()


class FlakyRedis:
    """While it is down, a call fails either before Redis gets it or after."""

    def __init__(self, client, rng):
        self._client, self._rng, self.down = client, rng, 0
        self._was_down = False

    def __getattr__(self, name):
        async def call(*arguments, **options):
            if not self.down:
                self._was_down = False
                return await getattr(self._client, name)(*arguments, **options)
            if not self._was_down and self._rng.random() < 0.5:
                await getattr(self._client, name)(*arguments, **options)
            self._was_down = True
            raise RedisDown

        return call


class GatewayNode:
    def __init__(self, network, place):
        forwarding, hello = network.forwarding, welcome(network.simulation, place)
        self.network, self.place, self.eui = network, place, network.simulation.gateways.euis[place]
        settings = AgentSettings(
            policy=forwarding.policy, soft=forwarding.soft, lookback_ms=forwarding.lookback_ms
        )
        self.agent = Agent(settings, hello.channels_hz)
        self.agent.soft.look = self._look if hello.on_demand else None
        self.status = Status(online=True, position=hello.position, features=self.agent.features)
        self.status.channels_hz[:] = hello.channels_hz if hello.on_demand else []
        self.link = network.broker.attach(
            [TOPICS.orders, TOPICS.down(self.eui)],
            lambda _, message: self.agent.receive_command(message, network.now_us),
            self._connected,
            will=(TOPICS.status(self.eui), Status(features=FEATURES).SerializeToString(), True),
        )

    def _connected(self):
        self.link.publish(TOPICS.status(self.eui), self.status.SerializeToString(), retain=True)
        self.agent.connected(self.network.now_us)

    def _look(self, asks):
        values = self.network.radios.answer(
            self.place, asks, EPOCH_US, self.network.now_us - EPOCH_US
        )
        self.agent.soft.answer(values, Answered(asks.orders.packet))

    def hear(self, segment, tick):
        if replicas := segment.replicas_of(
            self.place, tick - self.network.step_ticks, tick, EPOCH_US
        ):
            self.agent.receive_soft(SoftValues.empty(), Answered.empty(), replicas)
        bursts = segment.bursts[segment.rows(self.place, tick - self.network.step_ticks, tick)]
        bursts.start_us = bursts.start_us + EPOCH_US
        clock_us = EPOCH_US + segment.clock_us(self.place, tick)
        self.agent.receive_bursts(bursts, clock_us, self.network.now_us - 50_000)
        if self.status.features != self.agent.features:
            self.status.features = self.agent.features
            self.link.publish(TOPICS.status(self.eui), self.status.SerializeToString(), retain=True)

    def report(self):
        agent, now_us = self.agent, self.network.now_us
        if agent.due_us is not None and agent.due_us <= now_us:
            for message in agent.take_reports(now_us):
                self.link.publish(TOPICS.up(self.eui), message, qos=int(not agent.session.repairs))
        if hello := agent.session.take_hello(now_us):
            self.link.publish(TOPICS.up(self.eui), hello)


class ControllerNode:
    def __init__(self, network):
        self.network, self.stalled, self.dead = network, 0, 0
        self.link = network.broker.attach(
            [TOPICS.status(ANY_GATEWAY)],
            lambda *message: self.controller.receive(*message),
            lambda: self.controller.connected(),
            shared=[TOPICS.up(ANY_GATEWAY), TOPICS.replay],
            will=(TOPICS.orders, RESYNC),
        )
        self.start()

    def start(self):
        """With a clock of its own that is up to a day off."""
        network, off_us = self.network, self.network.rng.randrange(86_400_000_000)
        settings = Forwarding(
            topics=TOPICS,
            timing=Timing(),
            policy=network.forwarding.policy,
            soft=network.forwarding.soft,
        )
        self.controller = Controller(settings, self.link, lambda: network.now_us + off_us)
        self.store = Store(network.redis, network.namespace, lambda: network.now_us // 1000)
        self.controller.use(self.store)
        self._redis_failed = False

    async def work(self):
        controller = self.controller
        if self.dead or self.stalled:
            return
        try:
            if controller.is_behind or controller.due_us <= controller.now_us():
                await controller.round()
                while controller.is_behind and controller.has_joined:
                    await controller.round()
        except RedisDown:
            self._redis_failed = True
            controller.use(self.store)
        else:
            if self._redis_failed and not self.network.redis.down:
                self._redis_failed = False
                self.link.publish(TOPICS.orders, RESYNC)


class Application:
    def __init__(self, network):
        self.network, self.uplinks, self.losses, self._replaying = network, [], [], False
        self.link = network.broker.attach(
            [TOPICS.uplinks, TOPICS.losses], self._receive, self._connected
        )

    def _connected(self):
        self._replaying = True

    def ask(self):
        if self._replaying and self.network.now_us % 1_000_000 == 0:
            self.link.publish(TOPICS.replay, Replay(last_ms=400_000).SerializeToString())

    def _receive(self, topic, message):
        if topic == TOPICS.losses:
            self.losses += Losses.FromString(message).losses
            return
        batch = Uplinks.FromString(message)
        received = {"received_us": self.network.now_us, "replayed": batch.replayed}
        self.uplinks += [uplink_record(uplink) | received for uplink in batch.uplinks]
        self._replaying &= not batch.replay_done


class Network:
    def __init__(self, simulation, client, step_ticks=10):
        """The simulator cuts its feed at whole seconds and at faults. Those must fall on a step."""
        self.step_ticks = step_ticks
        self.simulation, self.forwarding = simulation, simulation.scenario.forwarding
        self.rng, self.now_us = random.Random(simulation.scenario.seed), EPOCH_US
        self.broker, self.namespace = Broker(self.rng), secrets.token_hex(6)
        self.redis, self.radios = FlakyRedis(client, self.rng), soft_radios(simulation)
        self.controllers = [ControllerNode(self) for _ in range(self.forwarding.controllers)]
        self.gateways = [GatewayNode(self, place) for place in range(len(simulation.gateways))]
        self.application = Application(self)

    async def run(self, until_s, faults=()):
        """A fault is a start in seconds, and a generator that yields how long to wait."""
        timeline = [[at_s, fault] for at_s, fault in faults]
        for segment in cut_segments(self.simulation, 0, self.radios):
            for tick in range(segment.from_tick, segment.until_tick + 1, self.step_ticks)[1:]:
                self.now_us, now_s = EPOCH_US + tick * TICK_US, tick * TICK_US / 1e6
                if now_s > until_s:
                    return
                for entry in timeline:
                    if entry[0] <= now_s:
                        entry[0] = now_s + next(entry[1], float("inf"))
                for gateway in self.gateways:
                    gateway.hear(segment, tick)
                await self._exchange()

    async def _exchange(self):
        self.broker.now_us = self.now_us
        for node in (
            *(c for c in self.controllers if not c.dead),
            *self.gateways,
            self.application,
        ):
            node.link.connect()
        self.application.ask()
        for gateway in self.gateways:
            gateway.report()
        self.broker.step(self.now_us)
        for node in self.controllers:
            await node.work()
        self.broker.step(self.now_us)
