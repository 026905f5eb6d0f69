"""What ten times the open packets cost a controller, and what each costs Redis."""

import asyncio
from pathlib import Path

from redis import Redis

from hopweave_controller.timing import SETTLE_MS, Timing
from hopweave_lab.studies.speed.controller import OPEN_PACKETS
from hopweave_lab.studies.speed.pacing import Replayer, replaying
from hopweave_lab.studies.speed.packet_library import Repertoire
from hopweave_lab.studies.speed.settings import FACTOR, Effort, Figures, medians, ratio
from hopweave_lab.studies.speed.testbed import Rig, controller_rig
from hopweave_lab.studies.speed.usage import cpu_s, peak_memory_mb, read_metrics

# Nothing expires, so the extra packets stay open, and neither side gives up on any.
_HOLD_MS = 600_000
_QUIET_CORES, _QUIET_S, _MOST_QUIET_WAITS = 0.25, 0.2, 100


def measure_scaling(folder: Path, effort: Effort, repertoire: Repertoire) -> Figures:
    with controller_rig(folder, hold_ms=_HOLD_MS) as rig:
        usual, rate = asyncio.run(_usual(rig, effort, repertoire))
    extra = round((FACTOR - 1) * usual["open_packets"])
    with controller_rig(folder, hold_ms=_HOLD_MS) as rig:
        tenfold, redis_bytes = asyncio.run(_tenfold(rig, effort, repertoire, rate, extra))
    return {
        "time_ratio": ratio(usual["packets_per_s"], tenfold["packets_per_s"]),
        "cpu_ratio": ratio(tenfold["cpu_us_per_packet"], usual["cpu_us_per_packet"]),
        "redis_bytes_per_open_packet": redis_bytes / extra,
        "usual": usual,
        "tenfold": tenfold,
    }


async def _usual(rig: Rig, effort: Effort, repertoire: Repertoire) -> tuple[Figures, float]:
    async with replaying(rig, repertoire) as replayer:
        await replayer.find_rate(effort.ramp_s)
        return await _saturated(rig, replayer, effort), replayer.rate


async def _tenfold(
    rig: Rig, effort: Effort, repertoire: Repertoire, rate: float, extra: int
) -> tuple[Figures, int]:
    async with replaying(rig, repertoire) as replayer:
        empty_bytes = _stored_bytes(rig)
        await replayer.leave_open(extra)
        await _wait_for_quiet(rig)
        redis_bytes = _stored_bytes(rig) - empty_bytes
        replayer.rate = rate
        await replayer.fill(repertoire.beats)
        return await _saturated(rig, replayer, effort), redis_bytes


async def _saturated(rig: Rig, replayer: Replayer, effort: Effort) -> Figures:
    repeats = [
        await replayer.saturate(effort.window_s * 0.75)
        | {"open_packets": read_metrics(rig.controller)[OPEN_PACKETS]}
        for _ in range(effort.repeats)
    ]
    return medians(repeats) | {"peak_memory_mb": peak_memory_mb(rig.controller)}


async def _wait_for_quiet(rig: Rig) -> None:
    """The controller looks at each packet again after its end, which is no cost of the others."""
    await asyncio.sleep((SETTLE_MS + Timing().widen_ms) / 1000)
    for _ in range(_MOST_QUIET_WAITS):
        before_s = cpu_s(rig.controller) + cpu_s(rig.redis)
        await asyncio.sleep(_QUIET_S)
        if cpu_s(rig.controller) + cpu_s(rig.redis) - before_s < _QUIET_CORES * _QUIET_S:
            return


def _stored_bytes(rig: Rig) -> int:
    with Redis.from_url(rig.redis.url) as client:
        memory = client.info("memory")
    assert isinstance(memory, dict)
    return int(memory["used_memory"] - memory["mem_clients_normal"] - memory["mem_aof_buffer"])
