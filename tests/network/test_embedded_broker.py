from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import running
from hopweave_lab.harness.servers import broker_server
from tests.support.network import TOPICS, observing
from tests.support.waiting import eventually


async def test_a_retained_message_goes_only_to_those_who_subscribe_to_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    status, heard = TOPICS.status(1), []
    with broker_server(tmp_path) as broker:
        gateway = Link(
            Broker.parse(broker.url),
            "gateway",
            filters=[TOPICS.orders],
            on_message=lambda message: heard.append(message.topic),
        )
        async with observing(broker.url) as first:
            first.link.publish(status, b"online", retain=True)
            await eventually(lambda: first.heard[status])
            async with running(gateway.run()), observing(broker.url, "second") as second:
                await eventually(lambda: gateway.up.is_set() and second.heard[status])
                first.link.publish(TOPICS.orders, b"order")
                await eventually(lambda: TOPICS.orders in heard)
    assert heard == [TOPICS.orders]
