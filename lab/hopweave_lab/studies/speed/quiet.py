"""What real gateways and a controller cost at 15 packets a second, each in a process of its own."""

import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from hopweave.errors import HopweaveError
from hopweave.wire.topics import format_eui
from hopweave_lab.harness.processes import ServiceProcess, free_address
from hopweave_lab.studies.speed.scenario import REAL_HARDWARE, SCENARIO_FILE, simulate
from hopweave_lab.studies.speed.settings import BenchSettings, Figures, medians
from hopweave_lab.studies.speed.testbed import Testbed, controller_testbed
from hopweave_lab.studies.speed.usage import (
    MeasuredService,
    cpu_s,
    peak_memory_mb,
    private_memory_mb,
)

_COMPOSE_LAB = {
    "duration_s": 3600,
    "gateways.count": 6,
    "gateways.area_km2": 6,
    "traffic.data_rate": "US915/DR6",
    "traffic.payload_bytes": 50,
    "traffic.packets_per_s": 15,
    "traffic.channels": 1,
    "channel.load_mbps": 3,
}
# Processor time is counted in hundredths of a second, and these use few.
_LONGER = 4


def measure_quiet(folder: Path, settings: BenchSettings, program: Path | None = None) -> Figures:
    """Another release's `program` gets perfect hardware."""
    keys = [f"{k}={v}" for k, v in (_COMPOSE_LAB | ({} if program else REAL_HARDWARE)).items()]
    radio, played = free_address(), ["device-sim", SCENARIO_FILE, *(f"--set={key}" for key in keys)]
    with controller_testbed(folder, program=program) as bed, ExitStack() as stack:
        stack.enter_context(ServiceProcess("device-sim", played, folder, listen=radio))
        gateways, starts_s = [], []
        for eui in map(format_eui, simulate(*keys).gateways.euis):
            places = {"broker": bed.broker.url, "radio": radio, "eui": eui}
            gateways.append(MeasuredService(eui, ["gateway"], folder, program, **places))
            started_s = time.perf_counter()
            stack.enter_context(gateways[-1])
            starts_s.append(time.perf_counter() - started_s)
        time.sleep(settings.settling_s)
        windows = [
            _window(bed, gateways, _LONGER * settings.window_s) for _ in range(settings.repeats)
        ]
        return medians(windows) | {
            "gateways": len(gateways),
            "gateway_start_s": median(starts_s),
            "gateway_memory_mb": max(map(peak_memory_mb, gateways)),
            "gateway_private_mb": max(map(private_memory_mb, gateways)),
            "controller_memory_mb": peak_memory_mb(bed.controller),
        }


def _window(bed: Testbed, gateways: list[MeasuredService], duration_s: float) -> dict[str, float]:
    def used_s() -> dict[str, float]:
        return bed.cpu_s() | {"gateways": sum(map(cpu_s, gateways)), "time": time.monotonic()}

    def uplinks() -> float:
        return bed.controller.read_metrics()["hopweave_controller_uplinks_total"]

    delivered, before = uplinks(), used_s()
    time.sleep(duration_s)
    after, delivered = used_s(), uplinks() - delivered
    if not delivered:
        raise HopweaveError(f"the controller delivered nothing in {duration_s:.1f} s")
    elapsed_s = after.pop("time") - before["time"]
    cores = {f"{kind}_cores": (total - before[kind]) / elapsed_s for kind, total in after.items()}
    together = cores["gateways_cores"] + cores["controller_cores"]
    return cores | {"cores": together, "packets_per_s": delivered / elapsed_s}
