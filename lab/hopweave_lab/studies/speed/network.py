"""What a packet costs as a lean network grows, on one broker and a Redis Cluster."""

import asyncio
import resource
from pathlib import Path

from hopweave.policy import Policy
from hopweave_lab.studies.speed.controller import latency, paced
from hopweave_lab.studies.speed.pacing import pacing
from hopweave_lab.studies.speed.packet_library import PacketLibrary
from hopweave_lab.studies.speed.scenario import GATEWAYS
from hopweave_lab.studies.speed.settings import BenchSettings, Figures, NetworkSize
from hopweave_lab.studies.speed.testbed import Testbed, controller_testbed
from hopweave_lab.studies.speed.usage import peak_memory_mb

_SPARE_FILES = 1000


def measure_network(folder: Path, settings: BenchSettings, library: PacketLibrary) -> Figures:
    _allow_connections(max(size.gateways for size in settings.networks))
    rows = []
    for size in settings.networks:
        with controller_testbed(
            folder, controllers=size.controllers, cluster=True, policy=Policy.LEAN
        ) as bed:
            figures = asyncio.run(_measure(bed, settings, library, size))
        rows.append(size._asdict() | figures)
    return {"sizes": rows}


async def _measure(
    bed: Testbed, settings: BenchSettings, library: PacketLibrary, size: NetworkSize
) -> Figures:
    async with pacing(bed, library, cells=size.gateways // GATEWAYS) as pacer:
        pacer.rate = size.offered_per_s
        figures = await paced(pacer, settings, settings.settling_s)
        figures["latency"] = await latency(pacer, settings)
    return figures | {
        "payloads_checked": pacer.answers.check.right,
        "peak_memory_mb": max(map(peak_memory_mb, bed.controllers)),
        "broker_peak_memory_mb": peak_memory_mb(bed.broker),
    }


def _allow_connections(count: int) -> None:
    """Here and in the broker, which inherits the limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < (wanted := count + _SPARE_FILES):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )
