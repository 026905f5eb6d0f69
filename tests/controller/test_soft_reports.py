import random

import numpy as np

from hopweave.v1.forwarding_pb2 import FEATURE_SOFT, Report, Status
from hopweave.wire.forwarding import FEATURES
from hopweave.wire.soft import Answered, Replicas, SoftValues
from hopweave_lab.conformance.weak import weak_fragments, weak_replica
from tests.controller.driver import TOPICS, driver_on, number_of
from tests.support.packets import START_US, dropped, report, sample

PACKET, GATEWAYS = sample(1, 12), (1, 2, 3, 4)


async def opened(driver, channels_hz=(903_000_000,)):
    status = Status(online=True, features=FEATURES | FEATURE_SOFT, channels_hz=channels_hz)
    for gateway in GATEWAYS:
        driver.controller.receive(TOPICS.status(gateway), status.SerializeToString())
    await driver.hear((1, report(headers=PACKET.header())))
    await driver.wait_until(PACKET.end_us + 200_000)


def answer(gateway):
    message = Report()
    weak_fragments(PACKET, number_of(PACKET), -4.5, gateway).write(message.soft)
    Answered(np.array([number_of(PACKET)])).write(message)
    return gateway, message.SerializeToString()


async def test_an_heir_finds_the_soft_values_in_the_log(redis):
    async with driver_on(redis.url) as first:
        await opened(first)
        await first.hear(answer(1), answer(1))
        await first.controller.leave()
        assert not first.uplinks
    async with driver_on(redis.url, first.namespace, first.now_us) as heir:
        await heir.hear(answer(2), answer(3))
        await heir.wait_until(heir.now_us + 100_000)
        (uplink,) = heir.uplinks
        assert uplink.payload == PACKET.payload
        assert set(np.frombuffer(uplink.soft.gateway, "<u8").tolist()) == {1, 2, 3}


async def test_no_extreme_or_damaged_soft_report_stops_the_controller(redis):
    rng, malformed = random.Random(1), dropped("malformed_table")

    def column(size, rows=6):
        return rng.choice(
            [rng.randbytes(size * rows), *(bytes([b]) * size * rows for b in b"\0\x7f\x80\xff")]
        )

    async with driver_on(redis.url) as driver:
        await opened(driver, channels_hz=(0, 2**32 - 1))
        for turn in range(60):
            message = Report(answered=column(4))
            for table, own in ((SoftValues, message.soft), (Replicas, message.replicas)):
                for field in table.__dataclass_fields__.values():
                    setattr(own, field.name, column(field.metadata["dtype"].itemsize))
            message.soft.packet = number_of(PACKET).to_bytes(4, "little") * 6
            message.soft.fragment = bytes(rng.choice([0, 1, 7, 128, 255]) for _ in range(6))
            if turn % 2:
                replica = weak_replica(PACKET, turn % 3, 5, turn)
                replica.start_us[:] = rng.choice([1, START_US + turn * 10**6, 2**52 - 1])
                replica.frequency_hz[:] = rng.choice([0, 903_000_000, 2**32 - 1])
                replica[[0, 0]].write(message.replicas)
            if turn % 10 == 0:
                message.soft.level += b"\0"
            await driver.hear(
                (10 + turn, message.SerializeToString()),
                (1, Report(replicas=message.replicas).SerializeToString()),
            )
            await driver.wait_until(driver.now_us + 130_000)
        assert not driver.uplinks and dropped("malformed_table") == malformed + 6
        await driver.hear(
            (1, report(fragments=PACKET.fragments(number_of(PACKET), range(PACKET.fragment_count))))
        )
        assert [uplink.payload for uplink in driver.uplinks] == [PACKET.payload]
