"""Soft pooling between the real agents and controllers, in virtual time."""

import pytest

from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave_controller.storage.server import RedisServer
from hopweave_lab.scoring import Truth
from tests.chaos import faults
from tests.chaos.network import EPOCH_US, TOPICS, Network
from tests.chaos.search import simulation_of

SOFT = {"reception": "soft", "load_mbps": 9}


@pytest.fixture
async def client(redis):
    client = await RedisServer(redis.url).connect()
    yield client
    await client.aclose()


class Trial:
    def __init__(self, client, channel=SOFT, *, real=False, duration_s=5, **forwarding):
        tables = {"channel": channel, "forwarding": forwarding}
        self.network = Network(
            simulation_of(1, duration_s, real=real, gateways=6, **tables), client
        )
        self.truth, self.reports, self.asks = Truth.of(self.network.simulation), [], []
        self.network.broker.attach(
            [TOPICS.up("+"), TOPICS.down("+")], self._overhear, list
        ).connect()

    def _overhear(self, topic, message):
        gateway, leaf = TOPICS.gateway_of(topic)
        if leaf == "up":
            self.reports.append(Report.FromString(message))
        elif (command := Command.FromString(message)).HasField("asks"):
            self.asks.append((gateway, command.asks))

    async def run(self, until_s=10, faults=()):
        await self.network.run(until_s, faults)
        self.uplinks = self.network.application.uplinks
        self.outcome = self.truth.match(self.uplinks, EPOCH_US)
        assert self.outcome.wrong == self.outcome.duplicated_with_new_id == 0
        self.saved = [uplink for uplink in self.uplinks if "soft" in uplink]
        return self

    @property
    def share_of_ideal(self):
        return self.outcome.delivered[self.truth.soft_decodable].mean()


@pytest.mark.parametrize("policy", ["broadcast", "lean"])
async def test_it_delivers_what_the_ideal_collector_does_and_asks_only_after_hard_pooling(
    client, policy
):
    trial = await Trial(client, policy=policy).run()
    assert trial.share_of_ideal >= 0.97
    assert len(trial.saved) >= (trial.outcome.delivered & ~trial.truth.decodable).sum() > 10
    asked = {
        a.orders.packet[n : n + 4] for _, a in trial.asks for n in range(0, len(a.orders.packet), 4)
    }
    hard = {u["packet"].to_bytes(4, "little") for u in trial.uplinks if "soft" not in u}
    assert len(asked & hard) <= 0.05 * len(hard)
    assert sum(len(asks.orders.packet) // 4 for _, asks in trial.asks) < 4 * len(asked)


@pytest.mark.parametrize("policy", ["broadcast", "lean"])
async def test_a_header_that_no_gateway_decoded_is_pooled(client, policy):
    channel = SOFT | {"load_mbps": 18}
    trial = await Trial(client, channel, duration_s=4, policy=policy, controllers=2).run(9)
    assert sum(uplink["soft"]["header"] for uplink in trial.saved) >= 1


@pytest.mark.parametrize("forwarding", [{"soft": False}, {"policy": "literal"}])
async def test_switched_off_it_sends_nothing(client, forwarding):
    trial = await Trial(client, duration_s=2, **forwarding).run(7)
    assert trial.uplinks and not trial.saved and not trial.asks
    assert not any(r.HasField("soft") or r.HasField("replicas") for r in trial.reports)


async def test_gateways_without_the_feature_are_never_asked_and_still_help(client):
    trial = Trial(client)
    plain = trial.network.gateways[::2]
    for node in plain:
        node.agent.soft.look = None
        node.status.features = node.agent.features
    await trial.run()
    assert trial.saved and {node.eui for node in plain}.isdisjoint(eui for eui, _ in trial.asks)
    assert trial.outcome.delivered[trial.truth.decodable].mean() > 0.95


async def test_a_feeds_soft_bits_travel_only_on_demand_and_save_as_many_packets(client):
    channel = {"soft_bits": True, "bit_error_rate": 0.1, "load_mbps": 5}
    always = await Trial(client, channel, duration_s=3, soft=False).run(8)
    on_demand = await Trial(client, channel, duration_s=3).run(8)
    assert on_demand.saved and on_demand.outcome.delivered.sum() >= always.outcome.delivered.sum()
    assert not any(report.fragments.soft_bits for report in on_demand.reports if report.sequence)
    sizes = [sum(report.ByteSize() for report in trial.reports) for trial in (on_demand, always)]
    assert sizes[0] < 0.8 * sizes[1]


@pytest.mark.parametrize(
    "fault",
    [
        lambda network: faults.kill_controller(network, 2),
        lambda network: faults.kill_broker(network, 3),
        lambda network: faults.cut_gateway(network, 6, 1),
        lambda network: faults.shed_reports(network, 5, 1),
    ],
    ids=["the controllers", "the broker", "one link", "reports"],
)
async def test_a_fault_in_the_middle_loses_next_to_nothing(client, fault):
    trial = Trial(client, controllers=2)
    await trial.run(15, [(3.5, fault(trial.network))])
    assert trial.share_of_ideal >= 0.96


async def test_it_works_with_real_clocks_and_oscillators(client):
    trial = await Trial(client, real=True, duration_s=12).run(18)
    assert trial.share_of_ideal >= 0.95 and len(trial.saved) > 30
