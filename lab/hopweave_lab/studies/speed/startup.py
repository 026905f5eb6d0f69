"""How long each service takes to become healthy, and the command to print its help."""

import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from hopweave.wire.topics import format_eui
from hopweave_lab.harness.processes import ServiceProcess, free_address
from hopweave_lab.harness.servers import broker_server, redis_server
from hopweave_lab.studies.speed.scenario import SCENARIO_FILE, simulate
from hopweave_lab.studies.speed.settings import BenchSettings, Figures, medians


def measure_startup(folder: Path, settings: BenchSettings) -> Figures:
    # The run never begins, as only two of its gateways attach.
    radio, euis = free_address(), [format_eui(eui) for eui in simulate().gateways.euis]
    commands: dict[str, list[object]] = {
        "device_sim_s": ["device-sim", SCENARIO_FILE, "--listen", radio],
        "gateway_s": ["gateway", "--eui", euis[0]],
        # It alone of the gateways loads the payload decoders.
        "lean_gateway_s": ["gateway", "--eui", euis[1], "--policy", "lean"],
        "controller_s": ["controller"],
    }
    with broker_server(folder) as broker, redis_server(folder) as redis:
        places = {"broker": broker.url, "redis": redis.url, "radio": radio}

        def one_pass() -> dict[str, float]:
            times_s = {}
            with ExitStack() as started:
                for name, words in commands.items():
                    started_s = time.perf_counter()
                    started.enter_context(ServiceProcess(str(words[0]), words, folder, **places))
                    times_s[name] = time.perf_counter() - started_s
            return times_s | {
                "help_s": _python_s("-m", "hopweave_lab", "--help"),
                "python_s": _python_s("-c", "pass"),
                "import_numba_s": _python_s("-c", "import numba"),
            }

        # The first pass may have kernels to compile.
        return medians([one_pass() for _ in range(settings.repeats + 1)][1:])


def _python_s(*arguments: str) -> float:
    started_s = time.perf_counter()
    subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started_s
