"""How long each service takes to become healthy, and the command to print its help."""

import subprocess
import sys
import time
from pathlib import Path

from hopweave.wire.topics import format_eui
from hopweave_lab.harness.processes import LOOPBACK, ServiceProcess, free_port
from hopweave_lab.harness.servers import broker_server, redis_server
from hopweave_lab.studies.speed.settings import Effort, Figures, medians
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation

# The run never begins, as only two of its gateways attach.
_SCENARIO = "[gateways]\ncount = 16\n"


def measure_startup(folder: Path, effort: Effort) -> Figures:
    scenario, radio = folder / "startup.toml", f"{LOOPBACK}:{free_port()}"
    scenario.write_text(_SCENARIO)
    euis = [format_eui(eui) for eui in Simulation(load_scenario(scenario, ())).gateways.euis]
    with broker_server(folder) as broker, redis_server(folder) as redis:
        settings = {"broker": broker.url, "redis": redis.url, "radio": radio}

        def service(name: str, command: list[object], **own: str) -> ServiceProcess:
            return ServiceProcess(name, command, folder, listen=radio, **settings, **own)

        services = {
            "device_sim_s": service("device-sim", ["device-sim", scenario]),
            "gateway_s": service("gateway", ["gateway"], eui=euis[0]),
            # It alone of the gateways loads the payload decoders.
            "lean_gateway_s": service("gateway", ["gateway", "--policy", "lean"], eui=euis[1]),
            "controller_s": service("controller", ["controller"]),
        }

        def one_pass() -> dict[str, float]:
            times_s = {}
            try:
                for name, process in services.items():
                    started_s = time.perf_counter()
                    process.start()
                    process.wait_until_ready()
                    times_s[name] = time.perf_counter() - started_s
            finally:
                for process in services.values():
                    process.kill()
            return times_s | {
                "help_s": _python_s("-m", "hopweave_lab", "--help"),
                "python_s": _python_s("-c", "pass"),
                "import_numba_s": _python_s("-c", "import numba"),
            }

        # The first pass may have kernels to compile.
        return medians([one_pass() for _ in range(effort.repeats + 1)][1:])


def _python_s(*arguments: str) -> float:
    started_s = time.perf_counter()
    subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started_s
