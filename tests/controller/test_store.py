"""What is in Redis, and what a controller makes of it after another has gone."""

import json
import logging
from dataclasses import replace
from pathlib import Path

import pytest

from hopweave.v1.uplink_pb2 import Replay, Uplinks
from hopweave.wire.forwarding import RESYNC, Headers
from hopweave_controller import index
from hopweave_controller.storage.server import RedisServer, eviction_policy
from hopweave_controller.timing import MEMORY_MS
from tests.controller.driver import TOPICS, driver_on, fragments_of, number_of
from tests.support.packets import START_US, dropped, report, sample

PACKET, CLOSED = sample(1, 20), sample(2, 20)
MANY = [sample(n, 20) for n in range(40)]
ENOUGH = range(8)


def headers_of(*packets):
    return report(headers=Headers.concatenate([packet.header() for packet in packets]))


def payloads(*drivers):
    return sorted(uplink.payload for driver in drivers for uplink in driver.uplinks)


async def load(client, name):
    for key, typed in json.loads(Path(__file__).with_name(name).read_text()).items():
        if fields := typed.get("hash"):
            mapping = {bytes.fromhex(k): bytes.fromhex(v) for k, v in fields.items()}
            await client.hset(key, mapping=mapping)
        elif scores := typed.get("zset"):
            await client.zadd(key, {bytes.fromhex(k): v for k, v in scores.items()})
        else:
            await client.set(key, bytes.fromhex(typed["string"]))


async def test_state_of_version_1_is_taken_up(redis_url, driver):
    """It holds an open packet with fragments 0 to 2, and a closed one that was never confirmed."""
    await load(driver.client, "version-1.json")
    async with driver_on(redis_url, "stored") as heir:
        await heir.hear((3, headers_of(CLOSED)), (3, fragments_of(CLOSED, ENOUGH)))
        await heir.hear((3, report(fragments=PACKET.fragments(0x1C13B002, [3, 4, 5]))))
        await heir.wait_until(START_US + 6_000_000)
        assert [uplink.payload for uplink in heir.uplinks] == [CLOSED.payload, PACKET.payload]
        assert heir.uplinks[1].copies.fragment == bytes([255, 0, 1, 2, 3, 4, 5])
        assert not await heir.client.keys("stored:v1:*")


async def test_an_heir_has_the_open_packets_the_closed_ones_and_the_unconfirmed_uplinks(
    redis_url, driver
):
    driver.confirming = False
    await driver.hear((1, headers_of(PACKET, CLOSED)), (1, fragments_of(CLOSED, ENOUGH)))
    await driver.hear((1, fragments_of(PACKET, range(3))))
    async with driver_on(redis_url, driver.namespace) as heir:
        assert heir.uplinks == driver.uplinks != []
        assert {n for _, orders, _ in heir.commands() for n in orders.packet} == {number_of(PACKET)}
        await heir.hear((2, headers_of(CLOSED)), (2, fragments_of(PACKET, range(3, 8))))
        assert [uplink.payload for uplink in heir.uplinks] == [CLOSED.payload, PACKET.payload]


async def test_two_controllers_share_the_packets_whichever_gets_the_reports(redis_url, driver):
    async with driver_on(redis_url, driver.namespace, beside=[driver]) as other:
        await driver.hear((1, headers_of(*MANY)))
        await other.wait_until(other.now_us + 50_000)
        for each in (other, driver):
            await each.hear(*((1, fragments_of(packet, ENOUGH)) for packet in MANY))
        await other.wait_until(other.now_us + 50_000)
        assert payloads(driver, other) == sorted(packet.payload for packet in MANY)
        assert min(len(driver.uplinks), len(other.uplinks)) > 10


async def test_a_controller_that_lost_its_lease_stores_and_publishes_nothing(redis_url, driver):
    await driver.hear((1, headers_of(PACKET)))
    async with driver_on(redis_url, driver.namespace) as heir:
        await heir.hear((1, fragments_of(PACKET, ENOUGH)))
        driver.controller.receive(TOPICS.up(1), fragments_of(PACKET, ENOUGH))
        await driver.controller.round()
        await heir.join(driver)
        assert (payloads(heir), payloads(driver)) == ([PACKET.payload], [])


async def test_a_round_whose_answer_is_lost_is_stored_and_published_once(driver, monkeypatch):
    call = driver.client.execute_command

    async def unanswered(*arguments):
        await call(*arguments)
        raise ConnectionError

    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(driver.client, "execute_command", unanswered)
        await driver.hear((1, headers_of(PACKET)), (1, fragments_of(PACKET, ENOUGH)))
    assert not driver.uplinks
    await driver.work()
    assert payloads(driver) == [PACKET.payload]
    assert await driver.client.xlen(f"{driver.namespace}:v2:{{0}}:uplinks") == 1


async def test_uplinks_that_the_broker_refuses_are_kept_and_sent_once_it_takes_them(driver):
    driver.refusing = True
    await driver.hear((1, headers_of(PACKET)), (1, fragments_of(PACKET, ENOUGH)))
    await driver.wait_until(START_US + 600_000_000)
    assert (driver.uplinks, driver.store.unconfirmed) == ([], 1)
    driver.refusing = False
    for at_s in (601, 602):
        await driver.wait_until(START_US + at_s * 1_000_000)
    assert (payloads(driver), driver.store.unconfirmed) == ([PACKET.payload], 0)


async def test_a_redis_that_lost_its_data_gets_it_back_from_memory(redis_url, driver, caplog):
    await driver.hear((1, headers_of(PACKET, CLOSED)), (1, fragments_of(CLOSED, ENOUGH)))
    await driver.hear((1, fragments_of(PACKET, range(3))))
    await driver.client.delete(*await driver.client.keys(f"{driver.namespace}:*"))
    with caplog.at_level(logging.WARNING):
        await driver.wait_until(START_US + 1_000_000)
    assert "lost data" in caplog.text and RESYNC in driver.published[TOPICS.orders]
    async with driver_on(redis_url, driver.namespace) as heir:
        await heir.hear((2, headers_of(CLOSED)), (2, fragments_of(CLOSED, ENOUGH)))
        await heir.hear((2, fragments_of(PACKET, range(3, 8))))
        assert payloads(heir) == [PACKET.payload]


async def test_a_restart_of_redis_is_noticed_though_the_client_hides_it(driver):
    await driver.client.script_flush()
    await driver.wait_until(START_US + 1_000_000)
    assert driver.published[TOPICS.orders] == [RESYNC]


async def test_a_controller_with_a_fast_clock_expires_nothing(redis_url, driver):
    await driver.hear((1, headers_of(*MANY)))
    async with driver_on(redis_url, driver.namespace, beside=[driver], fast_us=10**10) as fast:
        await fast.wait_until(fast.now_us + 1_000_000)
        assert fast.controller.open_packets and not fast.losses


async def test_the_logs_are_trimmed_and_every_key_expires(driver):
    await driver.hear((1, headers_of(PACKET, CLOSED)), (1, fragments_of(CLOSED, ENOUGH)))
    keys = await driver.client.keys(f"{driver.namespace}:v2:*")
    assert len(keys) >= 5 and min([await driver.client.pttl(key) for key in keys]) > 0
    lengths = []
    for at_ms in (10_000, 20_000, MEMORY_MS - 1000, MEMORY_MS + 21_000):
        await driver.wait_until(START_US + at_ms * 1000)
        logs = (f"{driver.namespace}:v2:{{0}}:{log}" for log in ("reports", "packets", "uplinks"))
        lengths.append([await driver.client.xlen(log) for log in logs])
    assert lengths == [[1, 1, 1], [0, 2, 1], [0, 2, 1], [0, 0, 0]]


async def test_a_packet_that_had_to_be_forgotten_early_is_not_delivered_again(driver, monkeypatch):
    monkeypatch.setattr(index, "MAX_REMEMBERED", 0)
    old, before = replace(CLOSED, payload_start_us=START_US - 1), dropped("beyond_memory")
    for at_s in (0, 61):
        await driver.wait_until(START_US + at_s * 1_000_000)
        await driver.hear((1, headers_of(old)), (1, fragments_of(old, ENOUGH)))
    assert payloads(driver) == [old.payload] and dropped("beyond_memory") == before + 1


async def test_uplinks_can_be_replayed_for_seven_minutes_within_the_brokers_limit(driver):
    await driver.hear((1, headers_of(*MANY)), *((1, fragments_of(p, ENOUGH)) for p in MANY))
    first, driver.max_payload_bytes = driver.uplinks, 2000
    driver.published.clear()
    await driver.wait_until(START_US + 420_000_000)
    driver.controller.receive(TOPICS.replay, Replay(last_ms=421_000).SerializeToString())
    await driver.work()
    messages = driver.published[TOPICS.uplinks]
    assert driver.uplinks == first and max(map(len, messages)) <= 2000
    assert all(Uplinks.FromString(message).replayed for message in messages)
    assert [Uplinks.FromString(m).replay_done for m in messages[-2:]] == [False, True]


async def test_eviction_is_found_and_a_user_without_info_or_config_can_work(redis):
    admin = await RedisServer(redis.url).connect()
    assert await eviction_policy(admin) is None
    await admin.config_set("maxmemory", "1gb", "maxmemory-policy", "volatile-ttl")
    for rules, told in ((["-info"], "volatile-ttl"), (["-@admin", "-@dangerous"], None)):
        await admin.execute_command("ACL SETUSER", "user", "on", ">pw", "~*", "+@all", *rules)
        async with driver_on(redis.url.replace("//", "//user:pw@")) as driver:
            assert await eviction_policy(driver.client) == told
            await driver.hear((1, headers_of(PACKET)), (1, fragments_of(PACKET, ENOUGH)))
            assert payloads(driver) == [PACKET.payload]
    await admin.aclose()
