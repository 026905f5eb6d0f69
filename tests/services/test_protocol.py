"""The services as processes, over a real broker and a real Redis."""

import asyncio
import json
from contextlib import asynccontextmanager

import numpy as np
import pytest

from hopweave.phy.frame import FRAGMENT_US
from hopweave.policy import HEADERS_PER_S, SHORT_LOOKBACK_MS
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.v1.uplink_pb2 import Replay, Uplinks
from hopweave.wire.forwarding import Fragments, Orders, read_releases
from hopweave.wire.topics import format_eui
from hopweave.wire.uplinks import uplink_record
from hopweave_lab.harness.processes import ServiceProcess, free_port
from hopweave_lab.harness.servers import broker_server, redis_server
from tests.controller.driver import fragments_of
from tests.support.command import hopweave
from tests.support.network import TOPICS, observing, radio_feed
from tests.support.packets import report, sample
from tests.support.waiting import eventually


@asynccontextmanager
async def started(process):
    process.start()
    try:
        await asyncio.to_thread(process.wait_until_ready)
        yield process
    finally:
        process.kill()


@pytest.fixture
def controller(tmp_path, broker, redis):
    with ServiceProcess(
        "controller", ["controller"], tmp_path, broker=broker.url, redis=redis.url
    ) as process:
        yield process


def gateways(tmp_path, broker, radio, *euis, **settings):
    flags = [f"--eui={format_eui(eui)}" for eui in euis]
    return ServiceProcess(
        f"gateway-{euis[0]}",
        ["gateway", *flags],
        tmp_path,
        broker=broker.url,
        radio=radio.address,
        **settings,
    )


def has_asked_for_orders(observer, *euis):
    return all(
        any(r.wants_orders for r in observer.messages(TOPICS.up(eui), Report)) for eui in euis
    )


def orders_on(observer, topic):
    return Orders.concatenate([Orders.read(c.orders) for c in observer.messages(topic, Command)])


async def test_the_papers_example(tmp_path, broker, controller):
    """No gateway has enough, gateway 2 hears no header, and two hear the third fragment."""
    async with (
        observing(broker.url) as observer,
        radio_feed() as radio,
        started(gateways(tmp_path, broker, radio, 1, 2, 3)),
    ):
        await eventually(lambda: has_asked_for_orders(observer, 1, 2, 3))
        packet = sample(size=14, data_rate="US915/DR6", payload_start_us=now_us())
        assert packet.fragment_count == 5
        heard = {1: ([1], [0, 2]), 2: ([], [1]), 3: ([0], [2, 3])}
        for eui, (countdowns, _) in heard.items():
            radio.play(
                eui, packet.bursts(countdowns=countdowns, numbers=()), packet.payload_start_us
            )
        await eventually(
            lambda: controller.metrics().get("hopweave_controller_headers_total:joined")
        )
        for eui, (_, numbers) in heard.items():
            radio.play(
                eui, packet.bursts(countdowns=(), numbers=numbers), packet.end_us + FRAGMENT_US
            )

        def released():
            return [n for c in observer.messages(TOPICS.orders, Command) for n in read_releases(c)]

        await eventually(released)
        (order,) = orders_on(observer, TOPICS.orders).packet
        (uplink,) = map(uplink_record, observer.uplinks)
        assert released() == [order] == [uplink["packet"]]
        assert uplink["payload"] == packet.payload.hex()
        assert uplink["gateways"] == {
            format_eui(eui): {"headers": countdowns, "fragments": numbers}
            for eui, (countdowns, numbers) in heard.items()
        }
        assert controller.metrics()["hopweave_controller_fragments_total:duplicate"] == 1


async def test_a_gateway_announces_itself_and_its_will_says_when_it_is_gone(tmp_path, broker):
    async with observing(broker.url) as observer, radio_feed() as radio:
        statuses = lambda: observer.messages(TOPICS.status(5), Status)  # noqa: E731
        async with started(gateways(tmp_path, broker, radio, 5)):
            await eventually(lambda: statuses() and statuses()[-1].name)
            assert (statuses()[-1].online, statuses()[-1].name, statuses()[-1].position.x_m) == (
                True,
                "site 5",
                5,
            )
        await eventually(lambda: not statuses()[-1].online)


async def test_sigterm_drains_a_gateway_that_joined_late(tmp_path, broker, controller):
    async with observing(broker.url) as observer, radio_feed() as radio:
        packet = sample(payload_start_us=now_us())
        observer.link.publish(TOPICS.up(1), report(headers=packet.header()))
        await eventually(lambda: len(orders_on(observer, TOPICS.orders)))
        async with started(gateways(tmp_path, broker, radio, 2, window_ms=1000)) as late:
            await eventually(lambda: late.metrics()["hopweave_gateway_orders_total"])
            radio.play(2, packet.bursts(countdowns=()), packet.end_us + FRAGMENT_US)
            await eventually(lambda: late.metrics()["hopweave_gateway_reported_total:fragment"])
            assert await asyncio.to_thread(late.stop) == 0
        await eventually(lambda: observer.uplinks)
        assert [uplink.payload for uplink in observer.uplinks] == [packet.payload]
        assert not observer.messages(TOPICS.status(2), Status)[-1].online
        assert await asyncio.to_thread(controller.stop) == 0


async def test_services_may_start_before_their_servers_and_log_json(tmp_path):
    broker, redis = broker_server(tmp_path), redis_server(tmp_path)
    early = ServiceProcess(
        "controller",
        ["controller"],
        tmp_path,
        broker=broker.url,
        redis=redis.url,
        json_logs=1,
        connect_timeout_s=0,
    )
    early.start()
    try:
        await eventually(lambda: len(early.log.read_text().splitlines()) >= 2)
        assert not early.ready()
        assert {json.loads(line)["level"] for line in early.log.read_text().splitlines()} == {
            "warning"
        }
        with redis, broker:
            await eventually(early.ready)
    finally:
        early.kill()


async def test_recent_uplinks_are_replayed_on_request(broker, controller):
    async with observing(broker.url) as observer:
        packet = sample(payload_start_us=now_us())
        for message in (report(headers=packet.header()), fragments_of(packet, range(20))):
            observer.link.publish(TOPICS.up(1), message)
        await eventually(lambda: observer.uplinks)
        observer.link.publish(TOPICS.replay, Replay(last_ms=60_000).SerializeToString())
        await eventually(lambda: observer.messages(TOPICS.uplinks, Uplinks)[-1].replay_done)
        first, again = observer.uplinks
        assert first == again


async def test_a_flood_of_false_headers_hits_the_limit_and_other_packets_arrive(
    tmp_path, broker, controller
):
    allowed = HEADERS_PER_S * SHORT_LOOKBACK_MS // 1000
    async with (
        observing(broker.url) as observer,
        radio_feed() as radio,
        started(gateways(tmp_path, broker, radio, 1)),
    ):
        await eventually(lambda: has_asked_for_orders(observer, 1))
        packet, rng = sample(payload_start_us=now_us()), np.random.default_rng(1)
        radio.play(1, packet.bursts(numbers=()), packet.payload_start_us)
        for _ in range(3 * allowed // 5000):
            flood = packet.header()[np.zeros(5000, int)]
            flood.channel_hz = rng.integers(1, 900_000_000, len(flood))
            observer.link.publish(TOPICS.up(666), report(headers=flood))
        radio.play(1, packet.bursts(countdowns=()), packet.end_us + FRAGMENT_US)
        await eventually(lambda: observer.uplinks)
        assert [uplink.payload for uplink in observer.uplinks] == [packet.payload]
        await eventually(
            lambda: controller.metrics().get("hopweave_dropped_total:header_limit", 0) > allowed
        )
    assert controller.log.read_text().count("header_limit") <= 3


async def test_an_overloaded_controller_sheds_and_then_recovers(broker, redis, controller):
    async with observing(broker.url) as observer:
        redis.kill()
        packet = sample(payload_start_us=now_us())
        noise = report(fragments=Fragments.concatenate([packet.fragments(5, range(30))] * 500))
        for _ in range(160):
            observer.link.publish(TOPICS.up(1), noise)
        await eventually(lambda: controller.metrics().get("hopweave_dropped_total:inbox_full"))
        for message in (report(headers=packet.header()), fragments_of(packet, range(20))):
            observer.link.publish(TOPICS.up(1), message)
        redis.start()
        await eventually(lambda: observer.uplinks)
        assert [uplink.payload for uplink in observer.uplinks] == [packet.payload]


@pytest.mark.parametrize("missing", ["broker", "redis"])
def test_an_unreachable_server_gets_one_line_without_the_password(broker, redis, missing):
    urls = {"broker": broker.url, "redis": redis.url}
    urls[missing] = f"{urls[missing].partition(':')[0]}://user:hunter2@127.0.0.1:{free_port()}"
    flags = [f"--{name}={url}" for name, url in urls.items()]
    result = hopweave("controller", *flags, "--connect-timeout-s=0.5")
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert missing in line.lower() and "127.0.0.1" in line and "hunter2" not in line
