"""One controller's sustained rate, latency and memory, and the baselines for its rate."""

import asyncio
from pathlib import Path

import numpy as np

from hopweave.policy import Policy
from hopweave_lab.studies.speed.pacing import Pacer, pacing
from hopweave_lab.studies.speed.packet_library import PacketLibrary, record_library
from hopweave_lab.studies.speed.redis_limit import appends_per_s
from hopweave_lab.studies.speed.scenario import GATEWAYS, SCENARIO
from hopweave_lab.studies.speed.settings import BenchSettings, Figures, medians, ratio
from hopweave_lab.studies.speed.testbed import Testbed, controller_testbed
from hopweave_lab.studies.speed.usage import peak_memory_mb

OPEN_PACKETS = "hopweave_controller_open_packets"

_PROMPT_MS = 100
# It is recorded slowly, and the baselines play few packets anyway.
_LITERAL_SHARE = 5


def measure_sustained(folder: Path, settings: BenchSettings, library: PacketLibrary) -> Figures:
    with controller_testbed(folder) as bed:
        bare = [
            {"appends_per_s": appends_per_s(bed.redis.url, settings.window_s / 5)}
            for _ in range(settings.repeats)
        ]
        figures = asyncio.run(_sustain(bed, settings, library))
    limit = medians(bare)
    return figures | {
        "vs_redis_limit": ratio(figures["fragments_per_s"], limit["appends_per_s"]),
        "redis_limit": limit,
        "input": _describe(library),
    }


def measure_baselines(folder: Path, settings: BenchSettings, packets_per_s: float) -> Figures:
    library = record_library(folder, Policy.LITERAL, settings.recorded_packets // _LITERAL_SHARE)
    with controller_testbed(folder, policy=Policy.LITERAL) as bed:
        literal = asyncio.run(_baseline(bed, settings, library))
    with controller_testbed(folder, "bench-one-by-one") as bed:
        one_by_one = asyncio.run(_baseline(bed, settings, library))
    return {
        "vs_literal": ratio(packets_per_s, literal["packets_per_s"]),
        "vs_one_by_one": ratio(packets_per_s, one_by_one["packets_per_s"]),
        "literal": literal | {"input": _describe(library)},
        "one_by_one": one_by_one,
    }


async def _sustain(bed: Testbed, settings: BenchSettings, library: PacketLibrary) -> Figures:
    async with pacing(bed, library) as pacer:
        await pacer.find_rate(settings.steady_s)
        figures = medians(
            [await pacer.saturate(settings.window_s) for _ in range(settings.repeats)]
        )
        figures["open_packets"] = bed.controller.read_metrics()[OPEN_PACKETS]
        pacer.rate = figures["packets_per_s"] / float(library.delivered.mean()) / 2
        # The packets that began at the full rate have to end first.
        await pacer.wind_down(library.beats)
        figures["latency"] = medians(
            [await _latency(pacer, settings.window_s) for _ in range(settings.repeats)]
        )
    return figures | {
        "peak_memory_mb": peak_memory_mb(bed.controller),
        "kernels_loaded_in_traffic": bed.controller.kernels_loaded_since_ready(),
        "redis_peak_memory_mb": peak_memory_mb(bed.redis),
        "payloads_checked": pacer.answers.check.right,
    }


async def _latency(pacer: Pacer, duration_s: float) -> dict[str, float]:
    first = len(pacer.answers.latencies)
    rates = await pacer.pace(duration_s)
    latencies = pacer.answers.latencies[first:]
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


async def _baseline(bed: Testbed, settings: BenchSettings, library: PacketLibrary) -> Figures:
    async with pacing(bed, library) as pacer:
        await pacer.find_rate(settings.ramp_s)
        figures = medians(
            [await pacer.saturate(settings.window_s) for _ in range(settings.repeats)]
        )
    return figures | {"payloads_checked": pacer.answers.check.right}


def _describe(library: PacketLibrary) -> Figures:
    pieces = library.fragments
    distinct = np.unique(np.column_stack([pieces.owners, pieces.table.fragment]), axis=0)
    return {
        "gateways": GATEWAYS,
        "load_mbps_per_channel": SCENARIO.channel.load_mbps / SCENARIO.traffic.channels,
        "packets": len(library),
        "undecodable_share": 1 - float(library.delivered.mean()),
        "headers_per_packet": len(library.headers.table) / len(library),
        "fragments_per_packet": len(pieces.table) / len(library),
        "duplicate_share": 1 - len(distinct) / len(pieces.table),
    }
