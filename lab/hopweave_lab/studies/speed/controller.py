"""One controller's sustained rate, latency and memory, and the baselines for its rate."""

import asyncio
from pathlib import Path

import numpy as np

from hopweave.policy import Policy
from hopweave_lab.studies.speed.pacing import Replayer, replaying
from hopweave_lab.studies.speed.packet_library import Repertoire
from hopweave_lab.studies.speed.parts import ONE_BY_ONE_COMMAND
from hopweave_lab.studies.speed.recording import GATEWAYS, LOAD_MBPS
from hopweave_lab.studies.speed.redis_limit import appends_per_s
from hopweave_lab.studies.speed.settings import Effort, Figures, medians, ratio
from hopweave_lab.studies.speed.testbed import Rig, controller_rig, record_repertoire
from hopweave_lab.studies.speed.usage import peak_memory_mb, read_metrics

OPEN_PACKETS = "hopweave_controller_open_packets"

_PROMPT_MS = 100
# Agents take long over one message per row, and the baselines play few packets anyway.
_LITERAL_SHARE = 5


def measure_sustained(folder: Path, effort: Effort, repertoire: Repertoire) -> Figures:
    with controller_rig(folder) as rig:
        bare = [
            {"appends_per_s": appends_per_s(rig.redis.url, effort.window_s / 5)}
            for _ in range(effort.repeats)
        ]
        figures = asyncio.run(_sustain(rig, effort, repertoire))
    limit = medians(bare)
    return figures | {
        "vs_redis_limit": ratio(figures["fragments_per_s"], limit["appends_per_s"]),
        "redis_limit": limit,
        "input": _describe(repertoire),
    }


def measure_baselines(folder: Path, effort: Effort, packets_per_s: float) -> Figures:
    repertoire = record_repertoire(
        folder, Policy.LITERAL, effort.recorded_packets // _LITERAL_SHARE
    )
    with controller_rig(folder, policy=Policy.LITERAL) as rig:
        literal = asyncio.run(_baseline(rig, effort, repertoire))
    with controller_rig(folder, ONE_BY_ONE_COMMAND) as rig:
        one_by_one = asyncio.run(_baseline(rig, effort, repertoire))
    return {
        "vs_literal": ratio(packets_per_s, literal["packets_per_s"]),
        "vs_one_by_one": ratio(packets_per_s, one_by_one["packets_per_s"]),
        "literal": literal | {"input": _describe(repertoire)},
        "one_by_one": one_by_one,
    }


async def _sustain(rig: Rig, effort: Effort, repertoire: Repertoire) -> Figures:
    async with replaying(rig, repertoire) as replayer:
        await replayer.find_rate(effort.steady_s)
        figures = medians([await replayer.saturate(effort.window_s) for _ in range(effort.repeats)])
        figures["open_packets"] = read_metrics(rig.controller)[OPEN_PACKETS]
        replayer.rate = figures["packets_per_s"] / float(repertoire.delivered.mean()) / 2
        # The packets that began at the full rate have to end first.
        await replayer.wind_down(repertoire.beats)
        figures["latency"] = medians(
            [await _latency(replayer, effort.window_s) for _ in range(effort.repeats)]
        )
    return figures | {
        "peak_memory_mb": peak_memory_mb(rig.controller),
        "kernels_loaded_in_traffic": rig.controller.kernels_loaded_since_ready(),
        "redis_peak_memory_mb": peak_memory_mb(rig.redis),
        "payloads_checked": replayer.ledger.delivered,
    }


async def _latency(replayer: Replayer, duration_s: float) -> dict[str, float]:
    first = len(replayer.ledger.latencies)
    rates = await replayer.pace(duration_s)
    latencies = replayer.ledger.latencies[first:]
    seconds, waited = np.array(latencies).T
    all_ms, prompt_ms = 1000 * seconds, 1000 * seconds[waited == 0]
    return {
        "p50_ms": float(np.median(all_ms)),
        "p99_ms": float(np.percentile(all_ms, 99)),
        "within_100_ms": float((all_ms <= _PROMPT_MS).mean()),
        "uplinks": len(latencies),
        "waited_for_end": int(waited.sum()),
        "p99_ms_without_waiting": float(np.percentile(prompt_ms if len(prompt_ms) else all_ms, 99)),
        "packets_per_s": rates["packets_per_s"],
        "cpu_us_per_packet": rates["cpu_us_per_packet"],
    }


async def _baseline(rig: Rig, effort: Effort, repertoire: Repertoire) -> Figures:
    async with replaying(rig, repertoire) as replayer:
        await replayer.find_rate(effort.ramp_s)
        figures = medians([await replayer.saturate(effort.window_s) for _ in range(effort.repeats)])
    return figures | {"payloads_checked": replayer.ledger.delivered}


def _describe(repertoire: Repertoire) -> Figures:
    pieces = repertoire.fragments
    distinct = np.unique(np.column_stack([pieces.owners, pieces.table.fragment]), axis=0)
    return {
        "gateways": GATEWAYS,
        "load_mbps_per_channel": LOAD_MBPS,
        "packets": len(repertoire),
        "undecodable_share": 1 - float(repertoire.delivered.mean()),
        "headers_per_packet": len(repertoire.headers.table) / len(repertoire),
        "fragments_per_packet": len(pieces.table) / len(repertoire),
        "duplicate_share": 1 - len(distinct) / len(pieces.table),
    }
