import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from hopweave_controller.storage.store import FragmentCounts
from tests.controller.driver import driver_on, fragments_of, number_of
from tests.support.packets import START_US, report, sample

PACKET = sample(1, 20)


async def merge(driver, gateways, numbers):
    copies = PACKET.fragments(number_of(PACKET), [min(n, 11) for n in numbers])
    copies = replace(copies, fragment=np.array(numbers))
    return await driver.store.merge_fragments(copies, np.array(gateways), START_US // 1000)


async def test_each_copy_is_kept_once_and_counted_by_its_fate(driver):
    await driver.hear((1, report(headers=PACKET.header())))
    _, counts = await merge(driver, [1, 1, 2, 1, 1], [0, 0, 0, 99, 1])
    assert counts == FragmentCounts(2, 1, 1, 0, 0, 1, 0)
    ready, counts = await merge(driver, [2, 3, 1, 2, 2], [0, 0, 2, 3, 2])
    assert counts == FragmentCounts(2, 2, 1, 0, 0, 0, 0)
    held = ready.records[["gateway", "fragment"]].tolist()
    assert held == [(1, 255), (1, 0), (2, 0), (1, 1), (3, 0), (1, 2), (2, 3), (2, 2)]


async def test_a_packet_full_of_duplicates_still_takes_new_fragments(driver):
    await driver.hear((1, report(headers=PACKET.header())))
    _, counts = await merge(driver, range(4000), [0] * 4000)
    assert counts.first + counts.duplicate == 4000 - counts.overflow == (1 << 16) // 21 - 1
    await driver.hear((1, fragments_of(PACKET, range(1, 8))))
    assert [uplink.payload for uplink in driver.uplinks] == [PACKET.payload]


async def test_state_of_version_1_is_taken_up(redis_url):
    """It holds an open packet with fragments 0 to 2, and a closed one that was never confirmed."""
    closed = sample(2, 20)
    async with driver_on(redis_url, "stored") as driver:
        for key, typed in json.loads(
            Path(__file__).with_name("version-1.json").read_text()
        ).items():
            if fields := typed.get("hash"):
                mapping = {bytes.fromhex(k): bytes.fromhex(v) for k, v in fields.items()}
                await driver.client.hset(key, mapping=mapping)
            elif scores := typed.get("zset"):
                await driver.client.zadd(key, {bytes.fromhex(k): v for k, v in scores.items()})
            else:
                await driver.client.set(key, bytes.fromhex(typed["string"]))
        await driver.hear((3, report(headers=closed.header())), (3, fragments_of(closed, range(8))))
        await driver.hear((3, fragments_of(PACKET, [3, 4, 5])))
        await driver.wait_until(START_US + 6_000_000)
        assert [uplink.payload for uplink in driver.uplinks] == [PACKET.payload, closed.payload]
        assert driver.uplinks[0].copies.fragment == bytes([255, 0, 1, 2, 3, 4, 5])
