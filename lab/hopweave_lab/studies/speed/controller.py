"""One controller in its steady state: its highest rate, its latency, and its cost at a set rate."""

import asyncio
from pathlib import Path

import numpy as np

from hopweave.errors import HopweaveError
from hopweave_lab.studies.speed.answers import Latency
from hopweave_lab.studies.speed.pacing import Pacer, pacing
from hopweave_lab.studies.speed.packet_library import BEAT_US, PacketLibrary
from hopweave_lab.studies.speed.scenario import GATEWAYS, SCENARIO
from hopweave_lab.studies.speed.settings import BenchSettings, Figures, medians
from hopweave_lab.studies.speed.testbed import Testbed, controller_testbed
from hopweave_lab.studies.speed.usage import peak_memory_mb

OPEN_PACKETS = "hopweave_controller_open_packets"
PACED_PER_S = 600

_PROMPT_MS = 100
_EVENTS = "hopweave_output_receptions_total:acknowledged:chirpstack"


def measure_sustained(
    folder: Path, settings: BenchSettings, library: PacketLibrary, program: Path | None = None
) -> Figures:
    """Another release's `program` gets the first release's messages, from perfect hardware."""
    with controller_testbed(folder, program=program, policy=library.policy) as bed:
        return asyncio.run(_sustain(bed, settings, library)) | {"input": describe(library)}


async def _sustain(bed: Testbed, settings: BenchSettings, library: PacketLibrary) -> Figures:
    async with pacing(bed, library, plain=bed.program is not None) as pacer:
        await pacer.find_rate(settings.steady_s, settings.steady_packets)
        figures = medians(
            [await pacer.saturate(settings.window_s) for _ in range(settings.repeats)]
        )
        figures["open_packets"] = bed.controller.read_metrics()[OPEN_PACKETS]
        pacer.rate = figures["packets_per_s"] / float(library.decodable.mean()) / 2
        # The packets that began at the full rate have to end first.
        await pacer.wind_down(library.beats * BEAT_US / 1e6)
        figures["latency"] = await latency(pacer, settings)
        pacer.rate = min(PACED_PER_S, pacer.rate)
        figures["paced"] = await paced(pacer, settings, settings.steady_s)
        await pacer.play_out()
        figures |= {
            "peak_memory_mb": peak_memory_mb(bed.controller),
            "kernels_loaded_in_traffic": bed.controller.kernels_loaded_since_ready(),
            "redis_peak_memory_mb": peak_memory_mb(bed.redis),
        }
        figures["with_output"] = await _with_output(bed, pacer, settings)
    return figures | {"payloads_checked": pacer.answers.check.right}


async def paced(pacer: Pacer, settings: BenchSettings, settling_s: float) -> Figures:
    await pacer.wind_down(settling_s)
    return medians([await pacer.pace(settings.window_s) for _ in range(settings.repeats)])


async def _with_output(bed: Testbed, pacer: Pacer, settings: BenchSettings) -> Figures:
    """The controller starts again, and takes up from Redis all that it remembered."""
    bed.start_controllers(1, chirpstack="us915")
    delivered = pacer.answers.check.right
    figures = await paced(pacer, settings, settings.settling_s)
    await pacer.play_out()
    await bed.controller.expect(
        "empty its output", lambda: not bed.controller.read_metrics()["hopweave_output_waiting"]
    )
    events = bed.controller.read_metrics().get(_EVENTS, 0) / (pacer.answers.check.right - delivered)
    if events < 1:
        raise HopweaveError("the output did not publish an event for every packet")
    return figures | {"events_per_packet": events}


async def latency(pacer: Pacer, settings: BenchSettings) -> Figures:
    return medians([await _latency(pacer, settings.window_s) for _ in range(settings.repeats)])


async def _latency(pacer: Pacer, duration_s: float) -> dict[str, float]:
    pacer.answers.latencies = latencies = list[Latency]()
    rates = await pacer.pace(duration_s)
    pacer.answers.latencies = None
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


def describe(library: PacketLibrary) -> Figures:
    pieces = library.fragments
    distinct = np.unique(np.column_stack([pieces.owners, pieces.table.fragment]), axis=0)
    return {
        "gateways": GATEWAYS,
        "load_mbps_per_channel": SCENARIO.channel.load_mbps / SCENARIO.traffic.channels,
        "packets": len(library),
        "undecodable_share": 1 - float(library.decodable.mean()),
        "headers_per_packet": len(library.headers.table) / len(library),
        "wholes_per_packet": len(library.wholes.table) / len(library),
        "fragments_per_packet": len(pieces.table) / len(library),
        "duplicate_share": 1 - len(distinct) / len(pieces.table),
    }
