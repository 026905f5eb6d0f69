"""The gateway's I/O, in this process, over a real broker."""

import asyncio

from hopweave.mqtt.broker import Broker
from hopweave.service.address import Address
from hopweave.service.lifecycle import running
from hopweave.v1.feed_pb2 import Welcome
from hopweave.wire.feed import Bursts
from hopweave.wire.topics import Topics
from hopweave_gateway import radio
from hopweave_gateway.agent import AgentSettings
from hopweave_gateway.service import Gateway, GatewayService, GatewaySettings
from hopweave_lab.harness.processes import free_address
from hopweave_lab.harness.radio import FakeRadio
from tests.support.waiting import eventually


async def test_a_radio_that_goes_silent_fails_the_health_check_and_is_attached_again(
    broker, monkeypatch
):
    monkeypatch.setattr(radio, "_SILENCE_S", 0.5)
    address, unhealthy = Address.parse(str(free_address())), []

    def welcome(_eui):
        unhealthy.append(not service.health()["radio"])
        return Welcome()

    # Without a clock, it says nothing after its welcome.
    silent = FakeRadio(welcome)
    settings = GatewaySettings(
        radio=address, broker=Broker.parse(broker.url), topics=Topics(), agent=AgentSettings()
    )
    service = GatewayService([1], settings)
    async with running(silent.serve(address), service.serve(asyncio.Event())):
        await eventually(lambda: service.health()["radio"])
        await eventually(lambda: silent.attachments >= 2)
    assert unhealthy[1]


async def test_a_failure_on_one_window_of_bursts_does_not_stop_the_gateway(broker):
    address, clocks_us = free_address(), []

    def receive_bursts(_bursts, clock_us, _now_us):
        clocks_us.append(clock_us)
        if len(clocks_us) == 1:
            raise ValueError("on purpose")

    fake = FakeRadio(lambda _: Welcome())
    settings = GatewaySettings(
        radio=address, broker=Broker.parse(broker.url), topics=Topics(), agent=AgentSettings()
    )
    gateway = Gateway(1, settings)
    gateway.agent.receive_bursts = receive_bursts
    async with running(fake.serve(address), gateway.serve(asyncio.Event())):
        await eventually(lambda: gateway.hears)
        for count in range(1, 4):
            fake.play(1, Bursts.empty(), count)
            await eventually(lambda count=count: len(clocks_us) == count)
    assert clocks_us == [1, 2, 3]
