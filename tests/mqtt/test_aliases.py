import pytest

from hopweave.wire.topics import Topics
from hopweave_lab.harness.mqtt_frames import Dissector
from tests.mqtt.links import CONNECT, PUBLISH, Packet, Relay, linked
from tests.support.waiting import eventually

TOPICS = Topics()


@pytest.mark.parametrize("allowed", [0, 2])
async def test_repeated_topics_get_as_many_aliases_as_the_broker_allows(mosquitto, allowed):
    topics = [TOPICS.status(1), *[TOPICS.up(1), TOPICS.up(2), TOPICS.up(3)] * 5]
    async with (
        Relay(mosquitto(f"max_topic_alias {allowed}")) as relay,
        linked(relay, filters=["#"]) as link,
    ):
        for topic in topics:
            link.publish(topic, b"x")
        await eventually(lambda: len(link.heard) == len(topics))
    assert [topic for topic, _ in link.heard] == topics
    sent = relay.sent(PUBLISH)
    assert sum(len(bytes(packet)) == 11 for packet in sent) == 3 * allowed

    captured = Dissector().split(b"".join(map(bytes, [relay.sent(CONNECT)[-1], *sent])), up=True)
    assert [frame[2] for frame in captured[1:]] == topics


async def test_aliases_start_anew_with_each_connection(mosquitto):
    broker = mosquitto()
    async with linked(broker, filters=[TOPICS.orders]) as link:
        for _ in range(3):
            link.publish(TOPICS.orders, b"")
        await eventually(lambda: len(link.heard) == 3)
        broker.kill()
        broker.start()
        await eventually(lambda: link.connections == 2)
        link.publish(TOPICS.orders, b"")
        await eventually(lambda: len(link.heard) == 4)
        assert link.connections == 2


async def test_the_brokers_aliases_are_invited_and_resolved(mosquitto):
    alias, with_more = b"\3\x23\0\1", b"\5\1\1\x23\0\1"
    async with Relay(mosquitto()) as relay, linked(relay) as link:
        assert b"\x22\0\x10" in relay.sent(CONNECT)[-1].body
        bodies = [b"\0\1a" + alias, b"\0\0" + alias, b"\0\1b" + alias, b"\0\0" + with_more]
        relay.inject(*(Packet(0x30, body + b"x") for body in bodies))
        await eventually(lambda: len(link.heard) == 4)
    assert link.heard == [("a", b"x"), ("a", b"x"), ("b", b"x"), ("b", b"x")]
