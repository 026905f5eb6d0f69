"""Three loose baselines. They say little, and stay because `bench --json` has always had them."""

import asyncio
from pathlib import Path

from hopweave.policy import Policy
from hopweave_lab.harness.servers import redis_server
from hopweave_lab.studies.speed.controller import describe
from hopweave_lab.studies.speed.pacing import pacing
from hopweave_lab.studies.speed.packet_library import PacketLibrary, record_library
from hopweave_lab.studies.speed.redis_limit import appends_per_s
from hopweave_lab.studies.speed.settings import (
    ENDLESS_HOLD_MS,
    BenchSettings,
    Figures,
    medians,
    ratio,
)
from hopweave_lab.studies.speed.testbed import Testbed, controller_testbed

# It is recorded slowly, and the baselines play few packets anyway.
_LITERAL_SHARE = 5


def measure_bare_redis(folder: Path, settings: BenchSettings, fragments_per_s: float) -> Figures:
    with redis_server(folder) as redis:
        rates = [appends_per_s(redis.url, settings.window_s / 5) for _ in range(settings.repeats)]
    limit = medians([{"appends_per_s": rate} for rate in rates])
    return {"vs_redis_limit": ratio(fragments_per_s, limit["appends_per_s"]), "redis_limit": limit}


def measure_literal(folder: Path, settings: BenchSettings, packets_per_s: float) -> Figures:
    library = record_library(folder, Policy.LITERAL, settings.recorded_packets // _LITERAL_SHARE)
    # On a busy machine the replay slows down until a packet lasts longer than the usual hold.
    with controller_testbed(folder, policy=Policy.LITERAL, hold_ms=ENDLESS_HOLD_MS) as bed:
        literal = asyncio.run(_saturated(bed, settings, library))
    with controller_testbed(folder, "bench-one-by-one") as bed:
        one_by_one = asyncio.run(_saturated(bed, settings, library))
    return {
        "vs_literal": ratio(packets_per_s, literal["packets_per_s"]),
        "vs_one_by_one": ratio(packets_per_s, one_by_one["packets_per_s"]),
        "literal": literal | {"input": describe(library)},
        "one_by_one": one_by_one,
    }


async def _saturated(bed: Testbed, settings: BenchSettings, library: PacketLibrary) -> Figures:
    async with pacing(bed, library, plain=True) as pacer:
        await pacer.find_rate(settings.ramp_s)
        figures = medians(
            [await pacer.saturate(settings.window_s) for _ in range(settings.repeats)]
        )
    return figures | {"payloads_checked": pacer.answers.check.right}
