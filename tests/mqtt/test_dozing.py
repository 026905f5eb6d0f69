import select

from tests.mqtt.links import linked
from tests.support.waiting import eventually


def has_arrived(link):
    return bool(select.select([link._connection._stream], [], [], 0)[0])


async def test_a_dozing_link_reads_only_when_it_is_polled_or_watches_again(mosquitto):
    broker = mosquitto()
    async with linked(broker, "reader", filters=["t"]) as reader, linked(broker) as link:
        for count, wake in enumerate((reader.poll, reader.watch)):
            reader.doze()
            link.publish("t", b"x", qos=0)
            await eventually(lambda: has_arrived(reader))
            assert len(reader.heard) == count
            wake()
            await eventually(lambda count=count: len(reader.heard) == count + 1)


async def test_it_wakes_for_acknowledgements_that_further_messages_wait_for(mosquitto):
    async with linked(mosquitto("max_inflight_messages 20"), keepalive_s=300) as link:
        link.doze()
        for _ in range(200):
            link.publish("t", b"x")
        await eventually(lambda: not link.backlog, timeout_s=8)


async def test_it_wakes_for_a_broker_that_waits_for_its_acknowledgements(mosquitto):
    broker = mosquitto()
    async with (
        linked(broker, "reader", filters=["t"], keepalive_s=300) as reader,
        linked(broker) as link,
    ):
        reader.doze()
        link.publish("t", b"first")
        await eventually(lambda: has_arrived(reader))
        reader.poll()
        reader.doze()
        link.publish("t", b"second")
        await eventually(lambda: len(reader.heard) == 2)


async def test_a_link_that_is_left_dozing_stays_up_and_reads_at_its_keep_alive(mosquitto):
    broker = mosquitto()
    async with (
        linked(broker, "reader", filters=["t"], keepalive_s=1) as reader,
        linked(broker) as link,
    ):
        reader.doze()
        link.publish("t", b"x", qos=0)
        await eventually(lambda: reader.heard)
        assert reader.connections == 1


async def test_a_poll_notices_that_the_broker_has_gone(mosquitto):
    async with linked(broker := mosquitto(), keepalive_s=300) as link:
        link.doze()
        broker.kill()
        await eventually(lambda: link.poll() or not link.up.is_set())


async def test_it_wakes_for_a_flood_that_would_fill_its_socket(mosquitto):
    broker = mosquitto()
    async with (
        linked(broker, "reader", filters=["t"], keepalive_s=300) as reader,
        linked(broker) as link,
    ):
        reader.doze()
        for _ in range(500):
            link.publish("t", bytes(10_000), qos=0)
        await eventually(lambda: reader.poll() or not reader._connection._dozing)
        await eventually(lambda: len(reader.heard) == 500)
