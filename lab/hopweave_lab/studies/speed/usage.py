"""What a process has used, and what it has dropped."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from hopweave.errors import HopweaveError
from hopweave_lab.harness.processes import Process, ServiceProcess

_DROPPED = "hopweave_dropped_total:"


class MeasuredService(ServiceProcess):
    """Numba is made to log each kernel that it loads or compiles, which should end at start-up."""

    def __init__(
        self, name: str, command: Sequence[object], folder: Path, **settings: object
    ) -> None:
        super().__init__(name, command, folder, **settings)
        self._environment |= {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
        self._kernels_when_ready = 0

    def wait_until_ready(self) -> None:
        super().wait_until_ready()
        self._kernels_when_ready = self._kernels()

    def kernels_loaded_since_ready(self) -> int:
        return self._kernels() - self._kernels_when_ready

    def _kernels(self) -> int:
        return self.log.read_bytes().count(b"[cache] data ")


def cpu_s(process: Process) -> float:
    """With the children that it has waited for, such as a rewrite of Redis's append-only file."""
    if not process.alive:
        raise process.failure()
    return float(sum(psutil.Process(process.pid).cpu_times()[:4]))


def peak_memory_mb(process: Process) -> float:
    """Resident. Only Linux keeps the peak, so elsewhere it is the present size."""
    with suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text()):
            return int(peak[1]) * 1024 / 1e6
    return psutil.Process(process.pid).memory_info().rss / 1e6


def read_metrics(service: ServiceProcess) -> dict[str, float]:
    if not (metrics := service.metrics()):
        raise (
            HopweaveError(f"{service.name} does not answer") if service.alive else service.failure()
        )
    return metrics


def check_nothing_dropped(service: ServiceProcess) -> None:
    dropped = [
        f"{count:.0f} {name.removeprefix(_DROPPED)}"
        for name, count in read_metrics(service).items()
        if name.startswith(_DROPPED) and count
    ]
    if dropped:
        raise HopweaveError(f"{service.name} dropped some of its input: {', '.join(dropped)}")
