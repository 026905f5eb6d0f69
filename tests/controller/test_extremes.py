"""A report that crashed a controller would crash its heirs too, as they read it from the log."""

import random

import numpy as np
import pytest

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Hello, Report
from hopweave.wire.forwarding import FEATURES, LATEST_US, Headers, Packets
from tests.controller.driver import driver_on, fragments_of, status
from tests.support.packets import START_US, report, sample


@pytest.mark.parametrize("seed", range(6))
async def test_no_clock_or_frequency_however_wild_stops_a_controller(redis_url, seed):
    rng, policy = random.Random(seed), (Policy.BROADCAST, Policy.LEAN)[seed % 2]
    clocks_us = [1, 10**6, START_US, START_US + 10**6, LATEST_US - 10**9]
    async with driver_on(redis_url, policy=policy) as driver:
        for gateway in range(4):
            driver.controller.roster.note(gateway, status(gateway, features=FEATURES))
        offsets_us = rng.choices(clocks_us, k=4)
        for step in range(60):
            packet, channel_hz = (
                sample(step % 7, 8),
                rng.choice([1, 100_001, 903_000_000, 2**32 - 1]),
            )
            for gateway in rng.sample(range(4), 3):
                if rng.random() < 0.1:
                    offsets_us[gateway] = rng.choice(clocks_us)
                place = channel_hz, packet.air.word, 0, offsets_us[gateway] + step * 300_000
                levels = rng.choice([-32768, 32767]), rng.choice([-128, 127])
                residual_hz = rng.choice([-32768, -1, -1, 0, 0, 3000, 32767])
                header = Headers(*np.array([*place, *levels, residual_hz])[:, None])
                whole = Packets(header, [packet.payload], [b"\xff"])
                numbers = {
                    n: rng.choice([0, 1, 2**32 - 1]) for n in ("session", "forgotten", "latest")
                }
                extra = Report(
                    sequence=rng.choice([1, step + 1, 2**32 - 1]), hello=Hello(**numbers)
                )
                message = report(headers=header) if rng.random() < 0.4 else report(packets=whole)
                await driver.hear((gateway, message + extra.SerializeToString()))
            await driver.wait_until(driver.now_us + 300_000)
        plain = sample(99, payload_start_us=driver.now_us)
        await driver.hear((9, report(headers=plain.header())), (9, fragments_of(plain, range(20))))
        assert driver.uplinks[-1].payload == plain.payload
