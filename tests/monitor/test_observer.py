import urllib.error
import urllib.request

import pytest

from hopweave.service.address import Address
from hopweave.service.http_server import serving
from hopweave.v1 import calibration_pb2 as states
from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.wire.forwarding import Headers, Packets
from hopweave.wire.packed import pack_fragments, pack_headers
from hopweave_lab.monitor.dashboard.bounds import FULL_PER_S
from hopweave_lab.monitor.dashboard.observer import Observer
from hopweave_lab.monitor.dashboard.panels import Choice, Source, draw_panels
from hopweave_lab.monitor.dashboard.routes import routes
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.packet_trace import Fate
from tests.outputs.pooled import END_US, ROOF, TOWER, batch, copy, uplink
from tests.support.network import TOPICS
from tests.support.packets import command, sample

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


def calibrate(observer, *gateways):
    message = states.Calibration(gateways=gateways).SerializeToString()
    observer.receive(Message(END_US, TOPICS.calibration, message))


def test_each_gateways_offsets_are_shown_and_why_one_is_not_calibrated(observer):
    assert "No controller" in panels(observer)["calibration"]
    observer.receive(Message(END_US, TOPICS.status(2), Status(name="<b>").SerializeToString()))
    known = {"at_us": END_US - 99_000_000, "clock_offset_us": -812_300, "clock_rate_ppb": 20_000}
    calibrate(
        observer,
        {
            "eui": 1,
            "state": "CALIBRATION_STATE_CALIBRATED",
            "correction": known | {"carrier_ppb": 1500},
        },
        {"eui": 2, "state": "CALIBRATION_STATE_UNSTABLE"},
        {"eui": 3},
    )
    drawn = panels(observer)
    said = ["&lt;b&gt;", "keeps stepping", "Not yet", "-810.3 ms", "+20.0 ppm", "+1.50 ppm", "Yes"]
    places = [drawn["calibration"].index(text) for text in said]
    assert places == sorted(places)
    assert "1 calibrated" in drawn["tiles"]


def test_a_waiting_packet_has_the_packed_reports_of_a_gateway_with_its_own_clock(observer):
    packet = sample(payload_start_us=END_US, carrier_error_hz=20_000)
    heard = sample(payload_start_us=END_US - 800_000, carrier_error_hz=21_806)
    packed = pack_headers(heard.header(), Packets(Headers.empty(), [], []))
    up = Report(packed=packed + pack_fragments(heard.fragments(7, [2, 3])))
    observer.receive(Message(END_US, TOPICS.up(1), up.SerializeToString()))
    observer.receive(Message(END_US, TOPICS.orders, command(heard.order(7))))
    calibrate(
        observer, {"eui": 1, "correction": {"clock_offset_us": -800_000, "carrier_ppb": 2000}}
    )
    observer.receive(Message(END_US, TOPICS.orders, command(packet.order(7))))
    observer.packets.listing(Fate.WAITING, END_US + 9_000_000)
    trace = observer.packets.chosen(7)
    assert (trace.sent.frequency_offset_hz, trace.distinct) == (20_000, 2)
    assert trace.has_header.tolist() == [True]
    released = Command(releases=(7).to_bytes(4, "little")).SerializeToString()
    observer.receive(Message(END_US, TOPICS.orders, released))
    assert observer.packets.waiting(END_US + 9_000_000) == []
