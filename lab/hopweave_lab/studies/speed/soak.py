"""Run DR5 traffic for well over the look-back and the memory, and see that nothing grows on."""

import json
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
from redis import Redis

from hopweave.errors import HopweaveError
from hopweave.wire.topics import format_eui
from hopweave_controller.timing import MEMORY_MS
from hopweave_lab.harness.processes import Process, ServiceProcess, free_address
from hopweave_lab.studies.speed.scenario import SCENARIO_FILE, simulate
from hopweave_lab.studies.speed.settings import BenchSettings, Figures
from hopweave_lab.studies.speed.testbed import controller_testbed

_DURATION_S, _PARTS, _MOST_GROWTH = 800, 8, 1.05
_FULL_PART = -(-MEMORY_MS // 1000 * _PARTS // _DURATION_S)
"""The first in which everything is as full as it gets."""
_SCORING_S = 60
_KEYS = "traffic.packets_per_s=200", "traffic.channels=1", "channel.load_mbps=4"


def measure_soak(folder: Path, _: BenchSettings) -> Figures:
    """Each level is the median of an eighth of the run."""
    played = [SCENARIO_FILE, *(f"--set={key}" for key in (*_KEYS, f"duration_s={_DURATION_S}"))]
    commands: dict[str, list[object]] = {
        "score": [*played, "--out", folder],
        "device-sim": played,
        "gateway": [f"--eui={format_eui(eui)}" for eui in simulate().gateways.euis],
    }
    with controller_testbed(folder) as bed, ExitStack() as stack:
        radio, client, samples = free_address(), Redis.from_url(bed.redis.url), []
        flags = {
            "broker": bed.broker.url,
            "radio": radio,
            "listen": radio,
            "epoch_file": folder / "t",
        }
        processes: dict[str, Process] = {
            "controller": bed.controller,
            "broker": bed.broker,
            "redis": bed.redis,
        }
        for name, words in commands.items():
            processes[name] = stack.enter_context(
                ServiceProcess(name, [name, *words], folder, **flags)
            )
        del processes["score"]
        for _second in range(_DURATION_S):
            time.sleep(1)
            sizes = [psutil.Process(p.pid).memory_info().rss / 1e6 for p in processes.values()]
            samples.append([*sizes, client.dbsize()])
        ended_s = time.monotonic()
        while not (folder / "summary.json").exists() and time.monotonic() < ended_s + _SCORING_S:
            time.sleep(1)
        lives_s = [client.ttl(key) for key in client.scan_iter()]

    parts = np.median(np.reshape(samples, (_PARTS, _DURATION_S // _PARTS, -1)), axis=1).T.tolist()
    levels = dict(zip([*(f"{name}_mb" for name in processes), "keys"], parts, strict=True))
    packets = json.loads((folder / "summary.json").read_text())["packets"]
    faults = [
        f"{name} still grows: {at}"
        for name, at in levels.items()
        if at[-1] > _MOST_GROWTH * at[_FULL_PART]
    ]
    faults += ["a key never expires"] * (-1 in lives_s)
    if packets["delivered"] < 0.995 * packets["decodable"] or packets["wrong"]:
        faults.append(f"delivery fell short: {packets}")
    if faults:
        raise HopweaveError("; ".join(faults))
    return {"levels": levels, "packets": packets}
