import os
import signal

import pytest
from prometheus_client import REGISTRY

from hopweave.mqtt import outbox
from tests.mqtt.links import PUBACK, PUBLISH, Packet, Relay, dropped, linked
from tests.support.waiting import eventually


@pytest.fixture
def rules(tmp_path):
    path = tmp_path / "rules"
    path.write_text("topic readwrite allowed\ntopic read forbidden\n")
    return path


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(outbox, "RETRY_AFTER_S", (0.01, 0.01, 0.01))


def refusals():
    return REGISTRY.get_sample_value("hopweave_broker_refusals_total")


def publish(link, topic, payload, outcomes, **options):
    assert link.publish(
        topic,
        payload,
        confirmed=lambda: outcomes.append(("confirmed", payload)),
        refused=lambda: outcomes.append(("refused", payload)),
        **options,
    )


async def test_a_refused_message_is_tried_four_times_and_then_given_up(mosquitto, rules, caplog):
    before, outcomes = dropped("refused_by_broker"), []
    async with Relay(mosquitto(f"acl_file {rules}")) as relay, linked(relay) as link:
        publish(link, "forbidden", b"no", outcomes)
        publish(link, "allowed", b"yes", outcomes)
        await eventually(lambda: not link.backlog)
    assert outcomes == [("confirmed", b"yes"), ("refused", b"no")]
    times_s = [packet.time_s for packet in relay.sent(PUBLISH) if packet.body.endswith(b"no")]
    assert len(times_s) == 4
    assert times_s[-1] - times_s[0] >= 5.25
    assert dropped("refused_by_broker") - before == 1
    assert "Not authorized, on forbidden" in caplog.text


async def test_messages_arrive_once_the_broker_stops_refusing(mosquitto, rules):
    broker, before, outcomes = mosquitto(f"acl_file {rules}"), refusals(), []
    payloads = [bytes([number]) for number in range(78)]
    async with linked(broker, filters=["forbidden"]) as link:
        for payload in payloads:
            publish(link, "forbidden", payload, outcomes)
        await eventually(lambda: refusals() - before >= 78)
        rules.write_text("topic readwrite forbidden\n")
        os.kill(broker.pid, signal.SIGHUP)
        await eventually(lambda: len(outcomes) == len(link.heard) == 78)
    assert sorted(outcomes) == [("confirmed", payload) for payload in payloads]
    assert sorted(payload for _, payload in link.heard) == payloads


async def test_no_more_than_1000_refused_messages_are_kept(mosquitto, rules, monkeypatch):
    monkeypatch.setattr(outbox, "RETRY_AFTER_S", (3600,))
    outcomes = []
    async with linked(mosquitto(f"acl_file {rules}")) as link:
        for _ in range(1200):
            publish(link, "forbidden", b"", outcomes)
        await eventually(lambda: link.backlog == 1000)
    assert outcomes == [("refused", b"")] * 200


async def test_a_retry_never_replaces_a_newer_retained_message(mosquitto, impatient):
    def refuse_the_first(packet):
        first = packet.kind == PUBACK and packet.body[:2] == b"\0\1"
        return Packet(packet.first, b"\0\1\x97") if first else packet

    broker, outcomes = mosquitto(), []
    async with Relay(broker, refuse_the_first) as relay, linked(relay) as link:
        publish(link, "status", b"old", outcomes, retain=True)
        publish(link, "status", b"new", outcomes, retain=True)
        await eventually(lambda: not link.backlog)
    assert sorted(outcomes) == [("confirmed", b"new"), ("refused", b"old")]
    async with linked(broker, "reader", filters=["status"]) as reader:
        assert await eventually(lambda: reader.heard) == [("status", b"new")]


async def test_an_unannounced_size_limit_is_a_refusal_and_no_reconnection(
    mosquitto, impatient, caplog
):
    outcomes = []
    async with linked(mosquitto("message_size_limit 10")) as link:
        publish(link, "t", bytes(11), outcomes)
        assert await eventually(lambda: outcomes) == [("refused", bytes(11))]
        assert link.connections == 1
    assert "Packet too large" in caplog.text
