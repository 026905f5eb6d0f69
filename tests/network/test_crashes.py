"""Faults in mid-traffic. Undisturbed, a run of this scenario delivers every decodable packet."""

from pathlib import Path

import pytest
from redis import Redis

from hopweave_lab.harness.servers import redis_cluster, redis_server
from hopweave_lab.scoring.decodability import judge
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation
from tests.support.network import Running, assert_delivers
from tests.support.requirements import require_program
from tests.support.waiting import wait_until

SMALL = Path(__file__).with_name("small.toml")

KILL_CONTROLLER = '{kind="kill", service="controller", at_s=2.5}'
KILL_REDIS = '{kind="kill", service="redis", at_s=3}'
KILL_BROKER = '{kind="kill", service="broker", at_s=3.5}'
CUT_GATEWAY = '{kind="cut", gateway=1, at_s=2, for_s=3}'
EVERYTHING = f"{KILL_CONTROLLER}, {KILL_REDIS}, {KILL_BROKER}, {CUT_GATEWAY}"
BAD_WEATHER = (
    '{kind="jitter", jitter_ms=200, at_s=1, for_s=4}, {kind="loss", loss=0.05, at_s=2, for_s=3}, '
    '{kind="clock", gateway=2, error_ms=1.5, at_s=3}, {kind="kill", service="device-sim", at_s=4}'
)


def assert_nothing_lost(run, *, crashes=True):
    summary = run.finish()
    assert_delivers(summary, crashes=crashes)
    assert run.payloads() == {p["payload"] for p in run.lines("sent.jsonl") if p["decodable"]}
    return summary


@pytest.mark.parametrize(
    ("faults", "controllers", "restarted"),
    [
        pytest.param("", 2, [], id="undisturbed"),
        pytest.param(KILL_CONTROLLER, 1, ["controller-0"], id="the only controller"),
        pytest.param(KILL_CONTROLLER, 2, ["controller-0"], id="one of two controllers"),
        pytest.param(KILL_REDIS, 1, ["redis"], id="Redis"),
        pytest.param(KILL_BROKER, 1, ["broker"], id="the broker"),
        pytest.param(CUT_GATEWAY, 1, [], id="a gateway's backhaul"),
        pytest.param(BAD_WEATHER, 1, ["device-sim"], id="jitter, loss, a clock and the radio"),
    ],
)
def test_nothing_is_lost_to(tmp_path, faults, controllers, restarted):
    with Running(SMALL, tmp_path, faults=f"[{faults}]", forwarding__controllers=controllers) as run:
        summary = assert_nothing_lost(run, crashes=bool(restarted))
    assert summary["run"]["restarts"] == dict.fromkeys(restarted, 1)


@pytest.mark.parametrize("policy", ["broadcast", "lean"])
def test_nothing_is_lost_to_all_of_them_together(tmp_path, policy):
    keys = {
        "forwarding__controllers": 2,
        "forwarding__policy": policy,
        "gateways__clock_error_ms": 1,
    }
    with Running(SMALL, tmp_path, faults=f"[{EVERYTHING}]", **keys) as run:
        assert len(assert_nothing_lost(run)["run"]["restarts"]) == 3


def test_nothing_is_lost_when_the_user_does_the_killing_and_redis_keeps_no_file(tmp_path, broker):
    with (
        redis_server(tmp_path, settings=()) as redis,
        Running(SMALL, tmp_path / "out", "--broker", broker.url, "--redis", redis.url) as run,
    ):
        run.wait_for_uplinks(30)
        (killed,) = run.children("controller")
        for victim in (redis, broker, killed):
            victim.kill()
        wait_until(lambda: "cannot use Redis" in (run.out / "logs/controller-0.log").read_text())
        redis.start()
        broker.start()
        assert assert_nothing_lost(run)["run"]["restarts"] == {"controller-0": 1}
        assert Redis(port=redis.port).dbsize() == 0


def test_a_killed_gateway_costs_only_the_packets_that_needed_it(tmp_path):
    needless = set()
    simulation = Simulation(load_scenario(SMALL))
    for chunk in simulation.chunks():
        chunk.heard[:, 0] = False
        payloads = zip(simulation.payloads(chunk.packets), judge(chunk).decodable, strict=True)
        needless |= {payload.hex() for payload, decodable in payloads if decodable}
    with Running(
        SMALL, tmp_path, faults='[{kind="kill", service="gateway", gateway=0, at_s=2, for_s=600}]'
    ) as run:
        packets = run.finish()["packets"]
    assert needless <= run.payloads()
    assert packets["delivered"] < packets["decodable"] and packets["wrong"] == 0


def test_three_controllers_on_a_cluster_deliver_each_packet_once_while_its_slots_move(tmp_path):
    require_program("mosquitto")
    with redis_cluster(tmp_path) as nodes:
        clients = [Redis(port=node.port) for node in nodes]
        with Running(
            SMALL, tmp_path / "out", "--redis", nodes[0].url, forwarding__controllers=3
        ) as run:
            run.wait_for_uplinks(30)
            assert all(client.dbsize() for client in clients)
            for slot in {clients[0].cluster("keyslot", key) for key in clients[0].scan_iter()}:
                move_slot(slot, clients, nodes[1].port)
            assert not clients[0].dbsize()
            assert_nothing_lost(run)


def move_slot(slot, clients, to_port):
    """From the first node to the second, one key at a time, as `redis-cli --cluster` does."""
    source, target = (client.execute_command("CLUSTER MYID") for client in clients[:2])
    clients[1].execute_command("CLUSTER SETSLOT", slot, "IMPORTING", source)
    clients[0].execute_command("CLUSTER SETSLOT", slot, "MIGRATING", target)
    while keys := clients[0].execute_command("CLUSTER GETKEYSINSLOT", slot, 1):
        clients[0].migrate("127.0.0.1", to_port, keys, 0, 5000)
    for client in (clients[1], clients[0], clients[2]):
        client.execute_command("CLUSTER SETSLOT", slot, "NODE", target)


def test_two_labs_with_the_same_euis_share_a_broker_under_two_prefixes(tmp_path, broker):
    flags = "--broker", broker.url, "--prefix"
    with (
        Running(SMALL, tmp_path / "a", *flags, "lab/a", duration_s=3) as one,
        Running(SMALL, tmp_path / "b", *flags, "lab/b", duration_s=3) as other,
    ):
        for run in (one, other):
            assert_nothing_lost(run, crashes=False)
            assert "lost the broker" not in (run.out / "logs/gateway-0.log").read_text()
