"""What ten times the open packets cost a controller, and what each costs Redis."""

import asyncio
from pathlib import Path

from redis import Redis

from hopweave_controller.timing import SETTLE_MS, Timing
from hopweave_lab.studies.speed.controller import OPEN_PACKETS
from hopweave_lab.studies.speed.pacing import Pacer, pacing
from hopweave_lab.studies.speed.packet_library import PacketLibrary
from hopweave_lab.studies.speed.settings import (
    ENDLESS_HOLD_MS,
    FACTOR,
    BenchSettings,
    Figures,
    medians,
    ratio,
)
from hopweave_lab.studies.speed.testbed import Testbed, controller_testbed
from hopweave_lab.studies.speed.usage import cpu_s, peak_memory_mb

_QUIET_CORES, _QUIET_S, _MOST_QUIET_WAITS = 0.25, 0.2, 100


def measure_scaling(folder: Path, settings: BenchSettings, library: PacketLibrary) -> Figures:
    with controller_testbed(folder, hold_ms=ENDLESS_HOLD_MS) as bed:
        usual, rate = asyncio.run(_usual(bed, settings, library))
    extra = round((FACTOR - 1) * usual["open_packets"])
    with controller_testbed(folder, hold_ms=ENDLESS_HOLD_MS) as bed:
        tenfold, redis_bytes = asyncio.run(_tenfold(bed, settings, library, rate, extra))
    return {
        "time_ratio": ratio(usual["packets_per_s"], tenfold["packets_per_s"]),
        "cpu_ratio": ratio(tenfold["cpu_us_per_packet"], usual["cpu_us_per_packet"]),
        "redis_bytes_per_open_packet": redis_bytes / extra,
        "usual": usual,
        "tenfold": tenfold,
    }


async def _usual(
    bed: Testbed, settings: BenchSettings, library: PacketLibrary
) -> tuple[Figures, float]:
    async with pacing(bed, library) as pacer:
        await pacer.find_rate(settings.ramp_s)
        return await _saturated(bed, pacer, settings), pacer.rate


async def _tenfold(
    bed: Testbed, settings: BenchSettings, library: PacketLibrary, rate: float, extra: int
) -> tuple[Figures, int]:
    async with pacing(bed, library) as pacer:
        empty_bytes = _stored_bytes(bed)
        await pacer.leave_open(extra)
        await _wait_for_quiet(bed)
        redis_bytes = _stored_bytes(bed) - empty_bytes
        pacer.rate = rate
        await pacer.fill(library.beats)
        return await _saturated(bed, pacer, settings), redis_bytes


async def _saturated(bed: Testbed, pacer: Pacer, settings: BenchSettings) -> Figures:
    repeats = [
        await pacer.saturate(settings.window_s * 0.75)
        | {"open_packets": bed.controller.read_metrics()[OPEN_PACKETS]}
        for _ in range(settings.repeats)
    ]
    return medians(repeats) | {"peak_memory_mb": peak_memory_mb(bed.controller)}


async def _wait_for_quiet(bed: Testbed) -> None:
    """The controller looks at each packet again after its end, which is no cost of the others."""
    await asyncio.sleep((SETTLE_MS + Timing().widen_ms) / 1000)
    for _ in range(_MOST_QUIET_WAITS):
        before_s = cpu_s(bed.controller) + cpu_s(bed.redis)
        await asyncio.sleep(_QUIET_S)
        if cpu_s(bed.controller) + cpu_s(bed.redis) - before_s < _QUIET_CORES * _QUIET_S:
            return


def _stored_bytes(bed: Testbed) -> int:
    with Redis.from_url(bed.redis.url) as client:
        memory = client.info("memory")
    assert isinstance(memory, dict)
    return int(memory["used_memory"] - memory["mem_clients_normal"] - memory["mem_aof_buffer"])
