"""Child processes that log to a file, and never outlive the lab."""

import ctypes
import http.client
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

from prometheus_client.parser import text_string_to_metric_families

from hopweave.errors import HopweaveError
from hopweave.service.address import Address
from hopweave.service.lifecycle import require_posix

LOOPBACK = "127.0.0.1"

_START_S = 120
_STOP_S = 12
_MOST_RESERVED = 100 if sys.platform == "linux" else 0
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
_reserved: deque[socket.socket] = deque()


def free_port() -> int:
    """A port that a server can take with SO_REUSEADDR, at once or after a restart.

    On Linux it stays bound here without listening, or any new connection might be given it first.
    """
    holder = socket.socket()
    holder.bind((LOOPBACK, 0))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    port = int(holder.getsockname()[1])
    _reserved.append(holder)
    if len(_reserved) > _MOST_RESERVED:
        _reserved.popleft().close()
    return port


def free_address() -> Address:
    return Address(LOOPBACK, free_port())


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def drop_counts(metrics: Mapping[str, float]) -> dict[str, int]:
    """By reason, from the result of `ServiceProcess.metrics`."""
    name = "hopweave_dropped_total:"
    return {key.removeprefix(name): int(n) for key, n in metrics.items() if key.startswith(name)}


def _die_with_parent() -> None:
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Process:
    """It can be started again after it has ended. As a context, it is ready on entry."""

    def __init__(
        self,
        name: str,
        command: Sequence[object],
        folder: Path,
        *,
        ready: Callable[[], bool],
        settings: Mapping[str, object] | None = None,
    ) -> None:
        """`settings` become HOPWEAVE_* variables, which keeps passwords out of the process list."""
        require_posix()
        self.name, self.ready = name, ready
        self.log = folder / f"{name}.log"
        self._command = [str(word) for word in command]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("HOPWEAVE_")}
        given = {k.upper(): str(v) for k, v in (settings or {}).items() if v is not None}
        self._environment = inherited | {f"HOPWEAVE_{k}": v for k, v in given.items()}
        self._child: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        try:
            self.wait_until_ready()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def alive(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def pid(self) -> int | None:
        return self._child.pid if self._child else None

    def start(self) -> None:
        # In a session of its own, Ctrl-C reaches only the lab, which stops things in order.
        with self.log.open("ab") as log:
            self._child = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,
                preexec_fn=_die_with_parent,
            )

    def failure(self) -> HopweaveError:
        """Why it is not running, by the last line of its log."""
        lines = self.log.read_text(errors="replace").strip().splitlines() or ["it said nothing"]
        return HopweaveError(f"{self.name} stopped: {lines[-1].removeprefix('hopweave: ')}")

    def wait_until_ready(self) -> None:
        """Raises if it dies, or takes too long."""
        deadline_s = time.monotonic() + _START_S
        while self.alive and not self.ready():
            if time.monotonic() > deadline_s:
                raise HopweaveError(f"{self.name} is not ready after {_START_S} s: see {self.log}")
            time.sleep(0.02)
        if not self.alive:
            raise self.failure()

    def stop(self) -> int | None:
        """Let it drain, and return its exit status."""
        if self._child is None:
            return None
        self._child.terminate()
        try:
            return self._child.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            return None
        finally:
            self.kill()

    def kill(self) -> None:
        if self._child:
            self._child.kill()
            self._child.wait()


class ServiceProcess(Process):
    """`hopweave COMMAND`, with its monitor on a free port. It is ready when it is healthy."""

    def __init__(
        self, name: str, command: Sequence[object], folder: Path, **settings: object
    ) -> None:
        self.monitor_port = free_port()
        settings["monitor"] = f"{LOOPBACK}:{self.monitor_port}"
        script = Path(sysconfig.get_path("scripts"), "hopweave")
        program = [script] if script.is_file() else [sys.executable, "-m", "hopweave_lab"]
        super().__init__(name, [*program, *command], folder, ready=self._healthy, settings=settings)

    def metrics(self) -> dict[str, float]:
        """Samples by name, with any labels' values after colons. Empty if it does not answer."""
        return {
            ":".join((sample.name, *sample.labels.values())): sample.value
            for family in text_string_to_metric_families(self._get("/metrics") or "")
            for sample in family.samples
        }

    def _healthy(self) -> bool:
        return self._get("/healthz") is not None

    def _get(self, path: str) -> str | None:
        connection = http.client.HTTPConnection(LOOPBACK, self.monitor_port, timeout=5)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read().decode() if response.status == http.client.OK else None
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()
