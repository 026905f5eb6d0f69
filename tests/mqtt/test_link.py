import asyncio
import random
import time

import psutil
import pytest

from hopweave.errors import HopweaveError
from hopweave.mqtt import outbox
from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Will
from hopweave.mqtt.identity import client_id
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import running
from hopweave_lab.harness.servers import broker_server
from tests.mqtt.links import PUBLISH, Packet, Relay, dropped, linked
from tests.support.waiting import eventually

GATEWAY = "gw-00000000000000ab"


async def test_messages_of_any_size_and_either_qos_arrive_whole_and_in_order(mosquitto):
    broker, draw, confirmed = mosquitto("max_inflight_messages 20"), random.Random(1), []
    sizes = [0, 1, 127, 128, 16_383, 16_384, 70_000, 256 << 10, *[40] * 30]
    sent = [(f"t/é{draw.randrange(20)}", draw.randbytes(draw.choice(sizes))) for _ in range(600)]
    async with (
        linked(broker, "reader", filters=["t/#"], subscribe_qos=0) as reader,
        linked(broker) as link,
    ):
        for message in sent:
            assert link.publish(
                *message, qos=draw.randrange(2), confirmed=lambda: confirmed.append(1)
            )
        assert (link.backlog, confirmed) == (600, [])
        await eventually(lambda: len(reader.heard) == 600 and not link.backlog)
    assert reader.heard == sent
    assert len(confirmed) == 600


@pytest.mark.parametrize("qos", [0, 1])
async def test_messages_come_at_the_qos_of_the_subscription(mosquitto, qos):
    async with Relay(mosquitto()) as relay, linked(relay, filters=["t"], subscribe_qos=qos) as link:
        link.publish("t", b"x")
        await eventually(lambda: link.heard)
    assert [p.first >> 1 & 3 for up, p in relay.packets if p.kind == PUBLISH and not up] == [qos]


async def test_the_backlog_counts_what_the_socket_has_not_taken_and_is_bounded(mosquitto):
    before, payload = dropped("broker_backlog"), bytes(256 << 10)
    async with Relay(mosquitto()) as relay, linked(relay, keepalive_s=45) as link:
        relay.flowing.clear()
        taken = sum(link.publish("t", payload, qos=0) for _ in range(300))
        assert taken == link.backlog == outbox.MOST_BYTES // len(payload)
        assert dropped("broker_backlog") - before == 300 - taken
        await eventually(lambda: link.backlog < taken)
        assert link.backlog > taken // 2
        relay.flowing.set()
        await eventually(lambda: not link.backlog)
        assert link.connections == 1


async def test_no_more_than_30000_messages_wait(mosquitto):
    async with linked(mosquitto("max_inflight_messages 20")) as link:
        assert sum(link.publish("t", b"") for _ in range(30_010)) == link.backlog == 30_000


async def test_a_flood_is_read_in_few_turns_of_the_loop_but_not_in_one(mosquitto):
    turns, heard = 0, []

    async def count_turns():
        nonlocal turns
        while True:
            turns += 1
            await asyncio.sleep(0)

    async with (
        Relay(mosquitto()) as relay,
        linked(relay, on_message=lambda _: heard.append(turns)),
        running(count_turns()),
    ):
        relay.inject(*[Packet(0x30, b"\0\1t\0" + bytes(100))] * 3000)
        await eventually(lambda: len(heard) == 3000)
    assert 3 <= len(set(heard)) <= 100


async def test_a_message_with_other_properties_is_delivered_too(mosquitto):
    async with Relay(mosquitto()) as relay, linked(relay) as link:
        relay.inject(Packet(0x30, b"\0\1t" + b"\5\2\0\0\0\x09" + b"expiring"))
        assert await eventually(lambda: link.heard) == [("t", b"expiring")]


@pytest.mark.parametrize(
    "body", [b"", b"\0\x09t", b"\0\1\xff\0", b"\0\1t\3\x23", b"\0\0\3\x23\0\7"]
)
async def test_an_unreadable_message_costs_only_the_connection(mosquitto, body):
    async with Relay(mosquitto()) as relay, linked(relay) as link:
        relay.inject(Packet(0x30, body))
        await eventually(lambda: link.connections == 2)
        assert not link.heard


async def test_a_callback_that_raises_does_not_end_the_connection(mosquitto, caplog):
    heard = []

    def fail(*delivery):
        heard.extend(delivery)
        raise KeyError("a bug")

    async with linked(mosquitto(), filters=["t"], on_message=fail) as link:
        for payload in (b"1", b"2"):
            link.publish("t", payload, confirmed=fail)
        await eventually(lambda: len(heard) == 2 and not link.backlog)
        assert link.connections == 1
    assert caplog.text.count("KeyError: 'a bug'") == 4


async def test_the_will_is_published_unless_the_link_is_closed(mosquitto):
    broker = mosquitto()
    async with linked(broker, "reader", filters=["t"]) as reader:
        async with linked(broker, "closed", will=Will("t", b"closed")) as link:
            link.publish("t", b"last words", qos=0)
            await link.close()
        async with linked(broker, "cancelled", will=Will("t", b"cancelled")):
            await eventually(lambda: reader.heard)
        await eventually(lambda: len(reader.heard) > 1)
    assert [payload for _, payload in reader.heard] == [b"last words", b"cancelled"]


async def test_the_link_comes_back_after_a_crash_of_the_broker(mosquitto):
    broker = mosquitto()
    async with linked(broker, filters=["t"]) as link:
        broker.kill()
        await eventually(lambda: not link.up.is_set())
        assert not link.publish("t", b"stale")
        broker.start()
        await eventually(link.up.is_set)
        link.publish("t", b"fresh")
        assert await eventually(lambda: link.heard) == [("t", b"fresh")]


async def test_no_socket_is_left_whenever_the_link_is_cancelled(mosquitto, caplog):
    broker = mosquitto()
    for turns in range(60):
        async with running(Link(Broker.parse(broker.url), f"c{turns}", filters=["t"]).run()):
            for _ in range(turns):
                await asyncio.sleep(0.0001 * (turns % 2))
    sockets = psutil.Process().net_connections
    await eventually(lambda: not [s for s in sockets() if s.raddr and s.raddr.port == broker.port])
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


async def test_a_broker_that_is_not_there_is_named(mosquitto):
    broker = mosquitto()
    broker.kill()
    with pytest.raises(HopweaveError, match=f"{broker.url}: Connection refused"):
        await Link(Broker.parse(broker.url), "client", connect_timeout_s=0.1).run()


async def test_a_refused_login_stops_at_once(mosquitto):
    broker = Broker.parse(mosquitto("allow_anonymous false").url)
    with pytest.raises(HopweaveError, match="refused: Not authorized"):
        await Link(broker, "client", connect_timeout_s=3600).run()


async def test_shared_messages_go_to_one_link_until_it_leaves(mosquitto):
    broker = mosquitto()
    async with linked(broker, "a", shared=["t"]) as a, linked(broker, "b", shared=["t"]) as b:
        assert a.can_share
        for _ in range(10):
            a.publish("t", b"")
        await eventually(lambda: len(a.heard) == len(b.heard) == 5)
        await a.leave_share()
        for _ in range(10):
            a.publish("t", b"")
        await eventually(lambda: len(b.heard) == 15)
        assert len(a.heard) == 5


async def test_the_embedded_broker_speaks_311_and_cannot_share(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with broker_server(tmp_path) as broker:
        async with linked(broker, shared=["t/+"], will=Will("t/w", b"w", True)) as link:
            assert (link.can_share, link.max_payload_bytes) == (False, 256 << 10)
            for qos in (0, 1, 1):
                link.publish("t/x", b"\0\3\x23", qos=qos)
            await eventually(lambda: len(link.heard) == 3 and not link.backlog)
            assert set(link.heard) == {("t/x", b"\0\3\x23")}


async def test_one_gateway_in_each_of_three_networks_stays_connected(mosquitto):
    broker = mosquitto()
    ids = [client_id(prefix, GATEWAY) for prefix in ("hopweave", "lab/a", "lab/b")]
    async with (
        linked(broker, ids[0], filters=["t"]) as a,
        linked(broker, ids[1], filters=["t"]) as b,
        linked(broker, ids[2], filters=["t"]) as c,
    ):
        c.publish("t", b"")
        await eventually(lambda: a.heard and b.heard and c.heard)
        assert a.connections == b.connections == c.connections == 1


def test_the_default_prefix_keeps_the_released_id():
    assert client_id("hopweave", GATEWAY) == GATEWAY


async def test_two_links_with_one_id_slow_down_and_say_why(mosquitto, caplog):
    broker = mosquitto()
    async with linked(broker, GATEWAY) as a, linked(broker, GATEWAY) as b:
        since_s = time.monotonic()
        await eventually(lambda: a.connections + b.connections >= 14)
        assert time.monotonic() - since_s > 1.5
    assert "same id" in caplog.text
