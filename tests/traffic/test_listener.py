from hopweave.mqtt.broker import Broker
from hopweave.service.lifecycle import running
from hopweave.v1.uplink_pb2 import Uplink, Uplinks
from hopweave_lab.traffic.listener import Listener
from tests.support.network import TOPICS, observing
from tests.support.waiting import eventually


async def test_a_replayed_uplink_is_passed_on_only_if_it_is_new(broker):
    """A repeat that is not part of a replay is the controller's, and must stay visible."""
    heard = []
    listener = Listener(Broker.parse(broker.url), TOPICS, on_uplink=lambda u: heard.append(u.id))
    async with running(listener.run()), observing(broker.url) as controller:
        await eventually(listener.link.up.is_set)
        for ids, replayed in (("ab", False), ("abc", True), ("bc", True), ("az", False)):
            batch = Uplinks(uplinks=[Uplink(id=letter) for letter in ids], replayed=replayed)
            controller.link.publish(TOPICS.uplinks, batch.SerializeToString())
        await eventually(lambda: "z" in heard)
    assert "".join(heard) == "abcaz"
