"""Four gateways and a controller, each of either release, and packets that need them all."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopweave.mqtt.broker import Broker
from hopweave.policy import Policy
from hopweave.service.lifecycle import now_us, running
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.feed import Bursts
from hopweave.wire.topics import Topics, format_eui
from hopweave_controller.service import ControllerService, ControllerSettings
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.timing import Timing
from hopweave_gateway.agent import AgentSettings
from hopweave_gateway.service import GatewayService, GatewaySettings
from hopweave_lab.harness.processes import Process
from hopweave_lab.harness.waiting import until
from hopweave_lab.traffic.events import events_of
from hopweave_lab.traffic.subscriber import subscriber
from tests.support.network import radio_feed
from tests.support.packets import sample
from tests.support.waiting import eventually

GATEWAYS = 1, 2, 3, 4
PACKETS = 30

_BETWEEN_US, _TICK_S = 120_000, 0.1
_START_S, _PATIENCE_S, _QUIET_S = 300, 30, 2


class Hardware(NamedTuple):
    ahead_us: int = 0
    drift_ppm: float = 0
    carrier_ppm: float = 0


class Mix(NamedTuple):
    policy: Policy
    released_controller: bool
    released_gateways: tuple[int, ...]
    hardware: dict[int, Hardware]
    """Of the gateways that are not perfect. If there are any, so are some devices."""


async def run(mix, name, released, broker, redis, folder, all_ready):
    """Returns the packets sent, every event on the broker, and the gateways that packed."""
    topics, events, messages = Topics(name), [], []

    def heard(message):
        messages.append(message)
        events.extend(events_of(message))

    link = subscriber(Broker.parse(broker.url), [f"{topics.root}/#"], heard)
    async with running(link.run()), radio_feed() as radio, AsyncExitStack() as stack:
        await link.up.wait()

        def start(role, *flags, **settings):
            settings |= {"broker": broker.url, "prefix": name, "policy": mix.policy}
            command = [*released, role, *flags]
            process = Process(f"{name}-{role}", command, folder, ready=bool, settings=settings)
            process.start()
            stack.callback(process.kill)

        def seen(kind):
            return {event["gateway"] for event in events if event["kind"] == kind}

        if mix.released_gateways:
            flags = (f"--eui={format_eui(eui)}" for eui in mix.released_gateways)
            start("gateway", *flags, radio=radio.address)
        if mix.released_controller:
            start("controller", redis=redis.url, namespace=name)
            await eventually(lambda: seen("resync"), _START_S)
        await eventually(lambda: radio.attachments >= len(mix.released_gateways), _START_S)
        await all_ready.wait()
        await stack.enter_async_context(_present(mix, topics, broker, redis, radio))
        await eventually(lambda: seen("resync") and len(seen("wants_orders")) == len(GATEWAYS))
        await eventually(lambda: radio.attachments >= len(GATEWAYS))

        # Starting another network can hold up the loop for longer than a look-back.
        await all_ready.wait()
        packets = _packets(mix, now_us() + 1_000_000)

        def delivered():
            return {event["payload"] for event in events if event["kind"] == "uplink"}

        async with running(_play(mix, packets, radio)):
            await until(lambda: len(delivered()) >= PACKETS, _PATIENCE_S)
            # A duplicate would come from the reports that are still on their way.
            await until(lambda: now_us() > messages[-1].time_us + _QUIET_S * 1e6, _PATIENCE_S)
    reports = [m for m in messages if m.carries is Report]
    return packets, events, {m.gateway for m in reports if Report.FromString(m.payload).packed}


@asynccontextmanager
async def _present(mix, topics, broker, redis, radio):
    """Today's services run in this process, which spares their imports."""
    shared, services = {"broker": Broker.parse(broker.url), "topics": topics}, []
    if not mix.released_controller:
        store = {"redis": RedisServer(redis.url), "namespace": topics.prefix}
        settings = ControllerSettings(timing=Timing(), policy=mix.policy, **store, **shared)
        services.append(ControllerService(settings))
    if euis := [eui for eui in GATEWAYS if eui not in mix.released_gateways]:
        agent = AgentSettings(policy=mix.policy)
        services.append(
            GatewayService(euis, GatewaySettings(radio=radio.address, agent=agent, **shared))
        )
    async with running(*(service.serve(asyncio.Event()) for service in services)):
        yield


def _packets(mix, start_us):
    """The first release cannot hear a real carrier, so only some devices have one."""
    return [
        sample(
            n,
            size=20,
            payload_start_us=start_us + n * _BETWEEN_US,
            grid_offset=n - 15,
            carrier_error_hz=1500 * (n - 15) * (bool(mix.hardware) and n % 7 == 3),
        )
        for n in range(PACKETS)
    ]


def _heard(mix, packet, number, gateway):
    """Decoding starts at five fragments, and any two gateways have four."""
    turn = (number + gateway) % len(GATEWAYS)
    numbers = [turn, turn + 4]
    if packet.carrier_error_hz:
        numbers = range(gateway % 2, 8, 2) if gateway in mix.hardware else []
    elif number % 5 == 4 and turn == 1:
        numbers = None
    return packet.bursts(countdowns=[turn - 1] if turn else [], numbers=numbers)


async def _play(mix, packets, radio):
    epoch_us = now_us()

    def by_clock(hardware, time_us):
        gained_us = np.rint((time_us - epoch_us) * hardware.drift_ppm / 1e6).astype(np.int64)
        return time_us + hardware.ahead_us + gained_us

    air = {}
    for gateway in GATEWAYS:
        hardware = mix.hardware.get(gateway, Hardware())
        bursts = Bursts.concatenate([_heard(mix, p, n, gateway) for n, p in enumerate(packets)])
        measured_hz = np.rint(bursts.frequency_hz * (1 + hardware.carrier_ppm / 1e6))
        bursts = replace(
            bursts, start_us=by_clock(hardware, bursts.start_us), frequency_hz=measured_hz
        )
        air[gateway] = bursts[np.argsort(bursts.end_us)]
    while True:
        for gateway, bursts in air.items():
            clock_us = int(by_clock(mix.hardware.get(gateway, Hardware()), now_us()))
            ended = bursts.end_us <= clock_us
            radio.play(gateway, bursts[ended], clock_us)
            air[gateway] = bursts[~ended]
        await asyncio.sleep(_TICK_S)
