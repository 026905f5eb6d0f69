"""The dashboard beside a run. It has a process of its own, so as not to slow the run's relay."""

import asyncio
import math
import re
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from hopweave.service.address import Address
from hopweave.v1.uplink_pb2 import Losses
from hopweave_lab.harness.processes import Process
from hopweave_lab.network.run.runner import Run

_ANNOUNCEMENT = "Dashboard: "


class DashboardBesideRun:
    def __init__(self, listen: Address) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="hopweave-")
        self._listen, self._last_losses = listen, Path(self._scratch.name, "losses")
        self._process: Process | None = None
        self._url = ""

    async def start(self, run: Run) -> None:
        """A SideJob. The process outlives it, so that the page stays up after the run."""
        settings = run.settings
        command = [sys.executable, "-m", "hopweave_lab", "dashboard", "--last-losses"]
        own = {"listen": self._listen, "prefix": settings.prefix, "connect_timeout_s": 0}
        self._process = process = Process(
            "dashboard",
            [*command, self._last_losses],
            settings.out / "logs",
            ready=self._has_announced,
            settings={"broker": settings.broker_url or run.broker} | settings.certificates | own,
        )
        process.log.write_bytes(b"")
        process.start()
        await asyncio.to_thread(process.wait_until_ready)
        print(f" {_ANNOUNCEMENT}{self._url}", flush=True)

    def conclude(self, run: Run) -> None:
        """Hand over the losses, the last of which never went through the broker."""
        draft = self._last_losses.with_suffix(".draft")
        draft.write_bytes(Losses(losses=run.losses).SerializeToString())
        draft.rename(self._last_losses)

    def linger(self, duration_s: float) -> None:
        """Ctrl-C is the ordinary way out, since the results are written by now."""
        if not (duration_s and self._process and self._process.alive):
            return
        until = "Ctrl-C" if math.isinf(duration_s) else f"Ctrl-C, or for {duration_s:g} s"
        deadline_s = time.monotonic() + duration_s
        with suppress(KeyboardInterrupt):
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.default_int_handler)
            print(f" The dashboard stays at {self._url} until {until}.", flush=True)
            while self._process.alive and time.monotonic() < deadline_s:
                time.sleep(0.1)

    def close(self) -> None:
        if self._process:
            self._process.kill()
        self._scratch.cleanup()

    def _has_announced(self) -> bool:
        assert self._process is not None
        found = re.search(f"^{_ANNOUNCEMENT}(.+)\n", self._process.log.read_text(), re.MULTILINE)
        self._url = found[1] if found else ""
        return bool(found)
