"""Each case is written to a file, which `hopweave receive` and `lrfhss` read as whole processes."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hopweave.errors import HopweaveError
from hopweave_lab.studies.reception.air import Air, Traffic, make_air

CASES = {
    "dr8": Traffic("EU868/DR8", 100, (0.5, 0.5)),
    "dr9": Traffic("EU868/DR9", 100, (3, 3)),
    "satellite": Traffic("EU868/DR8", 100, (4, 4), drift_hz_s=300),
    "busy": Traffic("EU868/DR8", 60, (8, 28), 10),
    "crowded": Traffic("EU868/DR8", 400, (8, 28), 10),
    "us915": Traffic("US915/DR5", 200, (8, 28), 10, sample_rate=2e6, carrier_hz=903e6),
}

_PEER_MOST_RATE = 250e3
# One thread each. Both have their bytecode, as pip leaves it, even in an editable install.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}


def has_peer() -> bool:
    return importlib.util.find_spec("lrfhss") is not None


def run_case(traffic: Traffic, seed: int, *, peer: bool) -> dict[str, Any]:
    air = make_air(traffic, seed)
    figures = {"traffic": asdict(traffic), "duration_s": air.duration_s}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "air.cf32")
        with path.open("wb") as file:
            file.writelines(block.tobytes() for block in air.blocks())
        rate = str(traffic.sample_rate)
        ours = ["hopweave_lab", "receive", str(path), "--sample-rate", rate, "--json"]
        figures["hopweave"] = _run(ours, air)
        if peer and traffic.sample_rate <= _PEER_MOST_RATE:
            theirs = [f"{__package__}.peer", str(path), rate, traffic.data_rate]
            turns = 1 if traffic.duration_s else traffic.packets
            figures["lrfhss"] = _run([*theirs, str(turns)], air)
    return figures


def warm_up() -> None:
    """The first run after installing compiles the kernels, and is no measure of the rest."""
    run_case(replace(CASES["busy"], packets=5, duration_s=3), 0, peer=False)


def _run(arguments: Sequence[str], air: Air) -> dict[str, Any]:
    command, environment = [sys.executable, "-m", *arguments], os.environ | _ENVIRONMENT
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(command, stdout=out, stderr=errors, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            raise HopweaveError(f"{arguments[0]} failed: {errors.read().decode()[-500:]}")
        found = {bytes.fromhex(json.loads(line)["payload"]) for line in out}
    return {
        "decoded": len(found & set(air.payloads)),
        "wrong": len(found - set(air.payloads)),
        "processor_s": usage.ru_utime + usage.ru_stime,
        "memory_mb": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }
