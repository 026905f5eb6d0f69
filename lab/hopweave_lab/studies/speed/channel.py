"""The explicit channel against an event-per-burst SimPy loop, and against ten times the packets.

The case is LR-FHSS-sim's default: one gateway, EU868/DR8, 10 bytes, 80,000 devices, and any
overlap destroys both bursts. SimPy is handed Hopweave's packets and hops ready-made, and must
reach the same count. Hopweave's time also covers drawing them, the real decoder and the map.
Times are processor seconds on one core, after start-up.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Generator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from hopweave.errors import HopweaveError
from hopweave.phy.header import fragment_thresholds
from hopweave_lab.scoring.survey import survey
from hopweave_lab.studies.speed.settings import BenchSettings, Figures, medians
from hopweave_sim.scenario import parse_scenario
from hopweave_sim.simulation import Simulation

PACKETS_PER_S = 88.89
_Process = Generator[Any, None, None]


class Packet(NamedTuple):
    start_us: int
    replicas: int
    threshold: int
    hops: list[tuple[int, int]]
    """Each burst's slot and length in microseconds."""


def collisions(duration_s: float, *, load: float = 1, gateways: int = 1) -> Simulation:
    """With several gateways, capture is on."""
    table = {
        "duration_s": duration_s,
        "gateways": {"count": gateways, "area_km2": gateways},
        "traffic": {"data_rate": "DR8", "payload_bytes": 10, "packets_per_s": PACKETS_PER_S * load},
        "channel": {"model": "explicit", "capture": gateways > 1},
    }
    return Simulation(parse_scenario(table))


def with_hopweave(simulation: Simulation) -> int:
    tally, _ = survey(simulation)
    return int(tally.summary()["packets"]["threshold_reached"])


def packets_of(simulation: Simulation) -> list[Packet]:
    listed = []
    for chunk in simulation.chunks():
        packets, bursts = chunk.packets, chunk.bursts
        slots = map(math.floor, bursts.slot.tolist())
        hops = list(zip(slots, (bursts.end_us - bursts.start_us).tolist(), strict=True))
        bounds = [*bursts.first.tolist(), len(hops)]
        columns = (packets.start_us, packets.replicas, fragment_thresholds(packets.word))
        for n, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            listed.append(Packet(row[0], row[1], row[2], hops[bounds[n] : bounds[n + 1]]))
    return listed


def with_simpy(packets: list[Packet]) -> int:
    import simpy

    environment = simpy.Environment()
    on_air: defaultdict[int, dict[tuple[int, int], tuple[float, list[bool]]]] = defaultdict(dict)
    reached = 0

    def transmit(serial: int, packet: Packet) -> _Process:
        nonlocal reached
        clean = [True] * len(packet.hops)
        for burst, (slot, length_us) in enumerate(packet.hops):
            now_us, others = environment.now, on_air[slot]
            for (_, other), (end_us, other_clean) in others.items():
                if end_us > now_us:
                    clean[burst] = other_clean[other] = False
            others[serial, burst] = now_us + length_us, clean
            yield environment.timeout(length_us)
            del others[serial, burst]
        headers, fragments = clean[: packet.replicas], clean[packet.replicas :]
        reached += any(headers) and sum(fragments) >= packet.threshold

    def arrive() -> _Process:
        for serial, packet in enumerate(packets):
            yield environment.timeout(packet.start_us - environment.now)
            environment.process(transmit(serial, packet))

    environment.process(arrive())
    environment.run()
    return reached


def measure_channel(_: Path, settings: BenchSettings) -> Figures:
    duration_s, short_s = settings.channel_s, settings.channel_s / 10
    packets, reached = packets_of(collisions(duration_s)), {}
    work: dict[str, Callable[[], int]] = {
        "hopweave_s": lambda: with_hopweave(collisions(duration_s)),
        "tenfold_duration_s": lambda: with_hopweave(collisions(10 * duration_s)),
        "tenfold_load_s": lambda: with_hopweave(collisions(duration_s, load=10)),
        "capture_s": lambda: with_hopweave(collisions(short_s, gateways=16)),
        "capture_tenfold_load_s": lambda: with_hopweave(collisions(short_s, load=10, gateways=16)),
    } | ({"simpy_s": lambda: with_simpy(packets)} if find_spec("simpy") else {})

    def timed(name: str) -> float:
        started_s, reached[name] = time.process_time(), work[name]()
        return time.process_time() - started_s

    with_hopweave(collisions(1, gateways=2))
    figures = medians([{name: timed(name) for name in work} for _ in range(settings.repeats)])
    if "simpy_s" not in work:
        return figures | {
            "note": "Without SimPy the channel has no baseline: install hopweave[bench]."
        }
    if reached["simpy_s"] != reached["hopweave_s"]:
        raise HopweaveError(f"SimPy and Hopweave count different packets: {reached}")
    return figures | {
        "vs_simpy": figures["simpy_s"] / figures["hopweave_s"],
        "packets": len(packets),
    }
