import urllib.error
import urllib.request

import pytest

from hopweave.service.address import Address
from hopweave.service.http_server import serving
from hopweave.v1.forwarding_pb2 import Status
from hopweave_lab.monitor.dashboard.bounds import FULL_PER_S
from hopweave_lab.monitor.dashboard.observer import Observer
from hopweave_lab.monitor.dashboard.panels import Choice, Source, draw_panels
from hopweave_lab.monitor.dashboard.routes import routes
from hopweave_lab.traffic.decoder import Message
from tests.outputs.pooled import END_US, ROOF, TOWER, batch, copy, uplink
from tests.support.network import TOPICS

HEADER = copy(ROOF, 255)
ALONE = [HEADER, *(copy(ROOF, n) for n in range(8))]
POOLED = [HEADER, *(copy((TOWER, 3, 4)[n % 3], n) for n in range(12))]


@pytest.fixture
def observer():
    return Observer(TOPICS, END_US)


def panels(observer):
    return draw_panels(observer, Choice(), Source.LIVE, END_US + 1_000_000)


def test_a_packet_is_pooled_unless_one_gateway_had_enough_and_a_repeat_counts_once(observer):
    uplinks = uplink(*ALONE), uplink(*POOLED, end_us=END_US + 1)
    observer.receive(Message(END_US, TOPICS.uplinks, batch(*uplinks, *uplinks)))
    assert (observer.total.delivered, observer.total.pooled) == (2, 1)


def test_a_gateway_that_was_on_course_for_enough_does_not_count_for_pooling(observer):
    on_course = HEADER, *(copy(ROOF, n) for n in range(3)), copy(TOWER, 3), copy(TOWER, 4)
    observer.receive(Message(END_US, TOPICS.uplinks, batch(uplink(*on_course))))
    assert 0 < observer.total.pooled_weight < 0.1


def test_under_load_it_counts_every_packet_and_examines_a_sample(observer):
    uplinks = [uplink(*(POOLED if n % 3 else ALONE), end_us=END_US + n) for n in range(3000)]
    observer.receive(Message(END_US, TOPICS.uplinks, batch(*uplinks)))
    assert observer.total.delivered == 3000
    assert len(observer.seconds[END_US // 1_000_000].latencies_ms) < 4 * FULL_PER_S
    assert observer.total.pooled == pytest.approx(2000, rel=0.05)


def test_a_last_will_shows_a_gateway_offline_under_its_name(observer):
    for status in (Status(online=True, name="mill\u202e<b>"), Status(online=False)):
        observer.receive(Message(END_US, TOPICS.status(ROOF), status.SerializeToString()))
    drawn = panels(observer)
    assert "0 of 1" in drawn["tiles"]
    assert "mill &lt;b&gt;" in drawn["gateways"] and "offline" in drawn["gateways"]


def test_unreadable_messages_are_counted(observer):
    for topic in (TOPICS.uplinks, TOPICS.orders, TOPICS.up(ROOF), TOPICS.status(ROOF)):
        observer.receive(Message(END_US, topic, b"\xff\xff"))
    assert "4 unreadable" in panels(observer)["state"]


def test_on_loopback_it_answers_only_to_loopbacks_names(observer):
    pages = routes("127.0.0.1", lambda _: panels(observer))
    with serving(Address("127.0.0.1", 0), dict, pages) as address:
        url = f"http://{address}/panels?packet=%ff&fate=none"
        with urllib.request.urlopen(url) as reply:
            assert b"packets delivered" in reply.read()
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.urlopen(urllib.request.Request(url, headers={"Host": "other.example"}))
