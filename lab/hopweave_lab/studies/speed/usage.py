"""What a process has used, and what it has dropped."""

import asyncio
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from hopweave.errors import HopweaveError
from hopweave_lab.harness.processes import Process, ServiceProcess, drop_counts
from hopweave_lab.harness.waiting import until
from hopweave_lab.studies.speed.settings import PATIENCE_S


class MeasuredService(ServiceProcess):
    """Numba is made to log each kernel that it loads or compiles, which should end at start-up."""

    def __init__(
        self,
        name: str,
        command: Sequence[object],
        folder: Path,
        program: Path | None,
        **settings: object,
    ) -> None:
        """`program` is another release's `hopweave` command."""
        super().__init__(name, command, folder, **settings)
        if program:
            self._command = [str(word) for word in (program, *command)]
        self._environment |= {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
        self._kernels_when_ready = 0

    def wait_until_ready(self) -> None:
        super().wait_until_ready()
        self._kernels_when_ready = self._kernels()

    def kernels_loaded_since_ready(self) -> int:
        return self._kernels() - self._kernels_when_ready

    def read_metrics(self) -> dict[str, float]:
        if not (metrics := self.metrics()):
            raise HopweaveError(f"{self.name} does not answer") if self.alive else self.failure()
        return metrics

    def check_nothing_dropped(self) -> None:
        dropped = drop_counts(self.read_metrics()).items()
        if said := ", ".join(f"{count} {reason}" for reason, count in dropped if count):
            raise HopweaveError(f"{self.name} dropped some of its input: {said}")

    async def expect(self, what: str, condition: Callable[[], object]) -> None:
        await asyncio.sleep(0)
        if not await until(condition, PATIENCE_S, poll_s=0.001):
            self.check_nothing_dropped()
            raise HopweaveError(f"the {self.name} did not {what} within {PATIENCE_S} s")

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


def private_memory_mb(process: Process) -> float:
    """Without the libraries' files, which processes share and the system can read again."""
    memory = psutil.Process(process.pid).memory_info()
    return float(memory.rss - getattr(memory, "shared", 0)) / 1e6
