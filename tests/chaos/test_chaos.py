"""Whole networks in virtual time. `make chaos` runs a thousand seeds."""

import os
from pathlib import Path

import numpy as np
import pytest

from hopweave_controller import inbox
from hopweave_controller.index import PacketIndex
from hopweave_controller.receipts import Receipts
from hopweave_controller.storage.server import RedisServer
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation
from tests.chaos import faults
from tests.chaos.network import EPOCH_US, Network
from tests.chaos.search import examine, play_seed, seeded_names, simulation_of, try_seed

SEEDS = int(os.environ.get("HOPWEAVE_CHAOS_SEEDS", 6))
LAB = Path(__file__).parents[2] / "scenarios/lab.toml"
ONCE_FAILED = {
    238: "a clock steps in an outage, and the evidence comes as one backlog",
    410: "a controller stalls while corrections jump, and another inherits its packets",
}


@pytest.fixture
async def client(redis, monkeypatch):
    # So small an inbox overflows whenever its controller stalls.
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 300)
    client = await RedisServer(redis.url).connect()
    yield client
    await client.aclose()


@pytest.mark.parametrize("seed", sorted({*range(SEEDS), *ONCE_FAILED}))
async def test_every_decodable_packet_arrives_once_under_random_faults(client, seed):
    findings, schedule = await try_seed(seed, client)
    assert not findings, schedule


async def test_a_seed_plays_out_the_same_way_every_time(client):
    (one, _), (other, _) = [await play_seed(2, client) for _ in range(2)]
    assert len(one.controllers) == 3
    assert one.application.uplinks == other.application.uplinks != []
    sent = [[link.sent_bytes for link in network.broker.clients] for network in (one, other)]
    assert sent[0] == sent[1]


@pytest.mark.parametrize(
    ("broken", "method", "finding"),
    [(Receipts, "take_due", "missing"), (PacketIndex, "delivered_as", "second_ids")],
    ids=["no repair", "no check of payloads"],
)
async def test_the_search_catches_a_fault_put_in_on_purpose(
    client, monkeypatch, broken, method, finding
):
    real = getattr(broken, method)

    def asks_for_nothing(receipts, now_us):
        for gateway, receipt, greeted in real(receipts, now_us):
            receipt.ClearField("missing")
            yield gateway, receipt, greeted

    monkeypatch.setattr(broken, method, asks_for_nothing if broken is Receipts else lambda *_: None)
    for seed in range(5, 25):
        if getattr((await try_seed(seed, client))[0], finding):
            return
    pytest.fail("twenty seeds found nothing")


@pytest.mark.parametrize(
    ("fault", "policy"),
    [
        (faults.kill_broker, "broadcast"),
        (faults.stop_redis, "lean"),
        (faults.kill_controller, "broadcast"),
        (faults.cut_gateway, "lean"),
        (lambda network, for_s: faults.cut_gateway(network, for_s, 1), "broadcast"),
    ],
    ids=["the broker", "Redis", "every controller", "every link", "one link"],
)
async def test_five_minutes_without_it_lose_nothing_at_15_packets_a_second(
    client, monkeypatch, fault, policy
):
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 10_000)
    forwarding = {"policy": policy, "controllers": 2}
    network = Network(simulation_of(1, 335, forwarding=forwarding), client, step_ticks=25)
    await network.run(360, [(20, fault(network, 300))])
    assert not examine(network)

    first = {u["id"]: u for u in reversed(network.application.uplinks)}
    fresh = [u for u in network.application.uplinks if not u["replayed"]]
    assert len(fresh) <= 1.002 * len(first)
    late = np.array([uplink["late"] for uplink in first.values()])
    ends_s, decoded_s, arrivals_s = (
        (np.array([uplink[name] for uplink in first.values()]) - EPOCH_US) / 1e6
        for name in ("end_us", "decoded_us", "received_us")
    )
    assert np.array_equal(late, decoded_s - ends_s > 5)
    assert late.sum() > 300 and arrivals_s.max() < 345
    # Live packets are not kept waiting, and the old ones come roughly in their order.
    waits_s = arrivals_s - ends_s
    assert np.median(waits_s[ends_s > 322]) < np.median(waits_s[ends_s < 20]) + 0.5
    early, recent = (arrivals_s[late & (np.abs(ends_s - at_s) < 30)] for at_s in (60, 280))
    assert np.median(early) <= np.median(recent)


@pytest.mark.parametrize(
    ("seed", "fault", "policy"),
    [
        (0, faults.stop_redis, "broadcast"),
        (2, faults.kill_controller, "broadcast"),
        (12, faults.stop_redis, "lean"),
    ],
)
async def test_an_outage_that_begins_before_the_clock_rates_are_known_loses_nothing(
    client, monkeypatch, seed, fault, policy
):
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 10_000)
    keys = [f"seed={seed}", "duration_s=330", f"forwarding.policy={policy}"]
    scenario = load_scenario(LAB, [*keys, "forwarding.controllers=1"])
    with seeded_names(seed):
        network = Network(Simulation(scenario), client, step_ticks=25)
        await network.run(360, [(20, fault(network, 300))])
    assert not examine(network)
