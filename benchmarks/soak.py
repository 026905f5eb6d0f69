"""Run DR5 traffic for ten times the usual 20 s, and see that nothing grows: `make soak`."""

import json
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil
from redis import Redis

from hopweave.wire.topics import format_eui
from hopweave_lab.harness.processes import LOOPBACK, ServiceProcess, free_port
from hopweave_lab.harness.servers import broker_server, redis_server
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation

SCENARIO = Path(__file__).parents[1] / "scenarios/paper-dr5.toml"
OVERRIDES = ("duration_s=200", "traffic.packets_per_s=200", "channel.load_mbps=4")
MOST_GROWTH = 1.05
EXPIRY_S = 90


def soak(folder: Path, stack: ExitStack) -> list[str]:
    """Returns what is wrong."""
    simulation = Simulation(load_scenario(SCENARIO, OVERRIDES))
    duration_s = round(simulation.duration_s)
    broker, redis = (stack.enter_context(start(folder)) for start in (broker_server, redis_server))
    radio, played = f"{LOOPBACK}:{free_port()}", [SCENARIO, *(f"--set={o}" for o in OVERRIDES)]
    settings = {"broker": broker.url, "redis": redis.url, "radio": radio, "listen": radio}
    commands = {
        "controller": [],
        "score": [*played, "--out", folder],
        "device-sim": played,
        "gateway": [f"--eui={format_eui(eui)}" for eui in simulation.gateways.euis],
    }
    processes = {"broker": broker, "redis": redis}
    for name, words in commands.items():
        service = ServiceProcess(name, [name, *words], folder, epoch_file=folder / "t", **settings)
        processes[name] = stack.enter_context(service)
    del processes["score"]

    client, samples = Redis.from_url(redis.url), []
    for _ in range(duration_s):
        time.sleep(1)
        sizes = {n: psutil.Process(p.pid).memory_info().rss / 1e6 for n, p in processes.items()}
        stored = {
            "keys": client.dbsize(),
            "packets": sum(map(client.hlen, client.keys("*:packets"))),
        }
        samples.append({f"{n} MB": size for n, size in sizes.items()} | stored)

    faults, fifth = [], duration_s // 5
    print(f"{'Median in each fifth':<22}" + "".join(f"{n:>9}" for n in range(1, 6)))
    for name in samples[0]:
        levels = [median(s[name] for s in samples[n * fifth : (n + 1) * fifth]) for n in range(5)]
        print(f"{name:<22}" + "".join(f"{level:>9,.0f}" for level in levels))
        if levels[4] > MOST_GROWTH * levels[2]:
            faults.append(f"{name} is still growing")

    ended_s = time.monotonic()
    while (left := client.dbsize()) and time.monotonic() < ended_s + EXPIRY_S:
        time.sleep(1)
    packets = json.loads((folder / "summary.json").read_text())["packets"]
    print(f"{left} keys are left {time.monotonic() - ended_s:.0f} s after the traffic. {packets}")
    short = packets["delivered"] < 0.995 * packets["decodable"] or packets["wrong"]
    return faults + ["keys are left"] * bool(left) + ["delivery fell short"] * bool(short)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as started:
        found = soak(Path(scratch), started)
    sys.exit("; ".join(found) or None)
