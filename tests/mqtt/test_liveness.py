import asyncio
import socket
import time
from itertools import pairwise

from hopweave.mqtt import liveness
from tests.mqtt.links import PINGREQ, Relay, announcing, linked
from tests.support.waiting import eventually


async def test_an_idle_link_pings_once_in_each_server_keep_alive(mosquitto):
    one_second = announcing(0x13, 0, 1)
    async with Relay(mosquitto(), one_second) as relay, linked(relay, keepalive_s=45) as link:
        await eventually(lambda: len(relay.sent(PINGREQ)) >= 4, timeout_s=30)
        assert link.connections == 1
    times_s = [ping.time_s for ping in relay.sent(PINGREQ)]
    assert sum(later - earlier for earlier, later in pairwise(times_s)) > 2.5


async def test_a_link_that_talks_both_ways_never_pings(mosquitto):
    async with Relay(mosquitto()) as relay, linked(relay, keepalive_s=2) as link:
        until_s = time.monotonic() + 3
        await eventually(lambda: link.publish("t", b"") and time.monotonic() > until_s)
    assert not relay.sent(PINGREQ)


async def test_a_silent_broker_is_given_up_long_before_a_long_keep_alive(mosquitto):
    broker = mosquitto()

    async def given_up_after_s(name, keepalive_s, send):
        async with Relay(broker) as relay, linked(relay, name, keepalive_s=keepalive_s) as link:
            relay.flowing.clear()
            since_s = time.monotonic()
            send(link)
            await eventually(lambda: not link.up.is_set(), timeout_s=40)
            return time.monotonic() - since_s

    def fill_the_socket(link):
        # A closed window is how loopback can leave bytes unacknowledged.
        if not hasattr(socket, "TCP_USER_TIMEOUT"):
            link.publish("t", b"")
        for _ in range(100):
            link.publish("t", bytes(256 << 10), qos=0)

    at_qos_1, at_qos_0, idle = await asyncio.gather(
        given_up_after_s("a", 300, lambda link: link.publish("t", b"")),
        given_up_after_s("b", 300, fill_the_socket),
        given_up_after_s("c", 4, lambda link: None),
    )
    assert min(at_qos_1, at_qos_0) >= 10
    assert idle > 4


async def test_a_ping_is_not_waited_for_through_a_second_keep_alive(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(liveness, "PATIENCE_S", 0.5)
    async with Relay(mosquitto()) as relay, linked(relay, keepalive_s=2) as link:
        relay.flowing.clear()
        await eventually(lambda: not link.up.is_set())
        await eventually(lambda: "no answer for" in caplog.text, timeout_s=5)
