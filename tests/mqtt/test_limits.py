from itertools import accumulate

import pytest

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Will
from hopweave.mqtt.link import Link
from hopweave.wire.topics import Topics
from tests.mqtt.links import CONNECT, PUBACK, PUBLISH, Relay, announcing, dropped, linked
from tests.support.waiting import eventually

NO_WILDCARDS, NO_SHARES = announcing(0x28, 0), announcing(0x2A, 0)


async def test_no_more_is_in_flight_than_the_receive_maximum(mosquitto):
    async with Relay(mosquitto("max_inflight_messages 3")) as relay, linked(relay) as link:
        for _ in range(100):
            link.publish("t", b"")
        await eventually(lambda: not link.backlog)
    steps = [{PUBLISH: 1, PUBACK: -1}.get(packet.kind, 0) for _, packet in relay.packets]
    assert (max(accumulate(steps)), steps.count(-1)) == (3, 100)


async def test_the_link_asks_for_a_receive_maximum_of_5000(mosquitto):
    async with Relay(mosquitto()) as relay, linked(relay):
        assert relay.sent(CONNECT)[-1].body[11:14] == b"\x21" + (5000).to_bytes(2)


@pytest.mark.parametrize(("lines", "limit"), [(["max_packet_size 1000"], 827), ([], 256 << 10)])
async def test_a_payload_over_the_limit_is_counted_and_costs_no_connection(mosquitto, lines, limit):
    before, longest = dropped("too_large_for_broker"), Topics("p" * 128).status(1)
    async with linked(mosquitto(*lines), filters=[longest]) as link:
        assert link.max_payload_bytes == limit
        assert not link.publish(longest, bytes(limit + 1))
        assert not link.publish(longest + "/longer", bytes(limit))
        for _ in range(3):
            assert link.publish(longest, bytes(limit))
        await eventually(lambda: len(link.heard) == 3)
        assert link.connections == 1
    assert dropped("too_large_for_broker") - before == 2


async def test_a_broker_that_comes_back_with_other_limits_is_obeyed(mosquitto, tmp_path):
    broker = mosquitto()
    async with linked(broker, will=Will("w", b"")) as link:
        broker.kill()
        with (tmp_path / f"mosquitto-{broker.port}.conf").open("a") as configuration:
            configuration.write("max_packet_size 1000\nmax_qos 0\n")
        broker.start()
        await eventually(lambda: link.connections == 2)
        assert link.max_payload_bytes == 827


async def test_under_maximum_qos_0_everything_goes_at_qos_0(mosquitto, caplog):
    confirmed = []
    async with linked(mosquitto("max_qos 0"), filters=["t"], will=Will("w", b"")) as link:
        link.publish("t", b"", confirmed=lambda: confirmed.append(1))
        await eventually(lambda: link.heard and confirmed)
        assert link.connections == 1
    assert "Maximum QoS is 0" in caplog.text


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("retain_available false", "Retain Available"),
        ("max_packet_size 200", "Maximum Packet Size is 200"),
    ],
)
async def test_a_limit_that_cannot_be_met_stops_the_link_by_name(mosquitto, line, named):
    link = Link(Broker.parse(mosquitto(line).url), "gateway", will=Will("w", b"off", retain=True))
    with pytest.raises(HopweaveError, match=named):
        await link.run()


async def test_a_link_that_retains_nothing_works_without_retain_available(mosquitto):
    async with linked(mosquitto("retain_available false"), filters=["t"]) as link:
        assert not link.publish("t", b"retained", retain=True)
        link.publish("t", b"plain")
        assert await eventually(lambda: link.heard) == [("t", b"plain")]


async def test_a_wildcard_on_a_broker_without_them_stops_the_link_by_name(mosquitto):
    async with Relay(mosquitto(), NO_WILDCARDS) as relay:
        with pytest.raises(HopweaveError, match=r"Wildcard Subscription Available.*t/\+"):
            await Link(Broker.parse(relay.url), "controller", shared=["t/+"]).run()


async def test_without_shared_subscriptions_every_link_gets_every_message(mosquitto, caplog):
    async with (
        Relay(mosquitto(), NO_SHARES) as relay,
        linked(relay, "a", shared=["t"]) as a,
        linked(relay, "b", shared=["t"]) as b,
    ):
        assert not a.can_share
        a.publish("t", b"")
        await eventually(lambda: a.heard and b.heard)
    assert caplog.text.count("Shared Subscription Available is off") == 2
