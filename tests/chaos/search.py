"""One seed: a random network under a random schedule of faults, and what must hold all the same."""

import random
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

from hopweave.v1 import uplink_pb2
from hopweave_lab.scoring import Truth
from hopweave_lab.scoring.decodability import judge
from hopweave_sim.scenario import parse_scenario
from hopweave_sim.simulation import Simulation
from tests.chaos import faults
from tests.chaos.network import EPOCH_US, Network

REAL_DEVICES = {"carrier_error_ppm": 25, "drift_hz_per_s": 20}
REAL_GATEWAYS = {
    "carrier_error_ppm": 2,
    "clock_error_ms": 1000,
    "clock_drift_ppm": 20,
    "timing_noise_us": 50,
    "frequency_noise_hz": 10,
}
_GATEWAYS, _TRAFFIC_S, _FAULTS_END_S, _END_S = 4, 16, 13, 38
_STEP_HURTS_S = 8


def simulation_of(seed, duration_s, *, real=True, per_s=15, gateways=_GATEWAYS, **tables):
    traffic = {"data_rate": "DR5", "payload_bytes": 20, "packets_per_s": per_s}
    return Simulation(
        parse_scenario(
            {
                "seed": seed,
                "duration_s": duration_s,
                "gateways": {"layout": "hex", "count": gateways, "area_km2": gateways}
                | (REAL_GATEWAYS if real else {}),
                "traffic": traffic | (REAL_DEVICES if real else {}),
                "channel": {"load_mbps": 12},
                **tables,
            }
        )
    )


@dataclass
class Findings:
    missing: int
    """Decodable packets that neither arrived nor were reported as doubtful."""
    wrong: int
    second_ids: int
    unreported: int
    """Packets whose header was heard, and that have neither an uplink nor a loss."""

    def __bool__(self):
        return any(vars(self).values())


def examine(network, *, losses_arrive=True):
    simulation, application = network.simulation, network.application
    truth = Truth.of(simulation)
    outcome = truth.match(application.uplinks, EPOCH_US)
    decodable, heard = _without_stepping_clocks(simulation)

    def reported(*reasons):
        sent = [x.transmission for x in application.losses if not reasons or x.reason in reasons]
        words, starts_us = np.array([[t.word, t.payload_start_us] for t in sent]).reshape(-1, 2).T
        near = np.abs(truth.payload_start_us[:, None] + EPOCH_US - starts_us) <= truth.tolerance_us
        return (near & (truth.word[:, None] == words)).any(axis=1)

    # The scorer knows that no fragment is another packet's, and a controller cannot.
    doubtful = reported(uplink_pb2.LOSS_REASON_UNVERIFIABLE, uplink_pb2.LOSS_REASON_INCONSISTENT)
    return Findings(
        missing=int((decodable & ~outcome.delivered & ~doubtful).sum()),
        wrong=outcome.wrong,
        second_ids=outcome.duplicated_with_new_id,
        unreported=int((heard & ~outcome.delivered & ~reported()).sum()) * losses_arrive,
    )


def _without_stepping_clocks(simulation):
    """A gateway has one correction, so an outage can also cost it what came before its step."""
    judged = []
    for chunk in simulation.chunks():
        for step in simulation.scenario.faults:
            since_s = chunk.packets.end_us[chunk.bursts.packet] / 1e6 - step.at_s
            chunk.heard[since_s < _STEP_HURTS_S, step.gateway] = False
        judged.append(judge(chunk))
    return (np.concatenate([getattr(j, n) for j in judged]) for n in ("decodable", "header_heard"))


async def try_seed(seed, client):
    network, described = await play_seed(seed, client)
    return examine(network), described


@contextmanager
def seeded_names(seed):
    """The services' random names decide who owns which shard, so they come from the seed too."""
    names = random.Random(seed)
    with (
        patch("secrets.token_hex", lambda size: names.randbytes(size).hex()),
        patch("secrets.randbelow", names.randrange),
    ):
        yield


async def play_seed(seed, client):
    with seeded_names(seed):
        return await _play(seed, client)


async def _play(seed, client):
    rng, controllers = random.Random(seed), 1 + seed % 3
    real = rng.random() < 0.75
    step = {
        "kind": "clock",
        "gateway": rng.randrange(_GATEWAYS),
        "at_s": rng.randrange(2, 6),
        "error_ms": rng.choice([-1, 1]) * rng.uniform(3, 700),
    }
    forwarding = {
        "policy": rng.choice(["broadcast", "lean", "literal"]),
        "controllers": controllers,
    }
    steps = [step] * (rng.random() < 0.3)
    network = Network(
        simulation_of(seed, _TRAFFIC_S, real=real, forwarding=forwarding, faults=steps), client
    )
    kinds = [
        (faults.kill_controller, controllers),
        (faults.stall_controller, controllers),
        (faults.kill_broker, 0),
        (faults.stop_redis, 0),
        (faults.cut_gateway, _GATEWAYS),
        (faults.delay_gateway, _GATEWAYS),
        (faults.shed_reports, _GATEWAYS),
    ]
    schedule, described = [], [forwarding, real, steps]
    for kind, choices in rng.choices(kinds, k=rng.randrange(1, 7)):
        at_s = rng.uniform(0, _FAULTS_END_S - 1)
        arguments = [
            rng.uniform(0.1, _FAULTS_END_S - at_s),
            *([rng.randrange(choices)] if choices else []),
        ]
        schedule.append((at_s, kind(network, *arguments)))
        described.append((kind.__name__, round(at_s, 1), *arguments))
    await network.run(_END_S, schedule)
    for key in await client.keys(f"{network.namespace}:*"):
        await client.delete(key)
    return network, described
