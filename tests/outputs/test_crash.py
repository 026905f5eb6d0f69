"""A controller process that publishes ChirpStack's events on its own broker."""

import asyncio

import pytest

from hopweave.service.lifecycle import now_us
from hopweave.v1.uplink_pb2 import Replay, Uplinks
from hopweave_lab.harness.processes import ServiceProcess
from tests.controller.driver import fragments_of
from tests.outputs.pooled import ROOF, chirpstack_events
from tests.support.network import TOPICS, observing
from tests.support.packets import report, sample
from tests.support.waiting import eventually


@pytest.fixture
def controller(tmp_path, broker, redis):
    settings = {"broker": broker.url, "redis": redis.url, "chirpstack": "us915_0"}
    with ServiceProcess("controller", ["controller"], tmp_path, **settings) as process:
        yield process


@pytest.fixture
def events(broker):
    with chirpstack_events(broker.port, "us915_0") as received:
        yield received


async def decode_early(observer):
    """Returns a packet that is on the native topic, and has about three seconds left on the air."""
    packet = sample(payload_start_us=now_us())
    for message in (report(headers=packet.header()), fragments_of(packet, range(20))):
        observer.link.publish(TOPICS.up(ROOF), message)
    await eventually(lambda: observer.uplinks)
    return packet


async def replay(observer):
    observer.link.publish(TOPICS.replay, Replay(last_ms=60_000).SerializeToString())
    await eventually(lambda: any(m.replay_done for m in observer.messages(TOPICS.uplinks, Uplinks)))


async def test_a_packet_that_a_killed_controller_was_holding_still_arrives(
    broker, controller, events
):
    async with observing(broker.url) as observer:
        packet = await decode_early(observer)
        # Each round trip gives the controller time to record the broker's confirmation.
        await replay(observer)
        observer.heard.clear()
        await replay(observer)
        controller.kill()
        controller.start()
        await eventually(lambda: events)
    _, _, frame = events[0]
    assert frame.phy_payload == packet.payload
    assert frame.rx_info.gw_time.ToMicroseconds() == packet.end_us


async def test_a_replay_and_a_clean_stop_neither_repeat_nor_lose_a_held_packet(
    broker, controller, events
):
    async with observing(broker.url) as observer:
        packet = await decode_early(observer)
        await replay(observer)
        assert await asyncio.to_thread(controller.stop) == 0
        controller.start()
        await asyncio.to_thread(controller.wait_until_ready)
        assert controller.metrics()["hopweave_controller_unconfirmed_batches"] == 0
        await eventually(lambda: events)
    assert [uplink.payload for uplink in observer.uplinks] == [packet.payload] * 2
    assert [frame.phy_payload for *_, frame in events] == [packet.payload]
