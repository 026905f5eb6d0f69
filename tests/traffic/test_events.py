import json
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hopweave.v1.calibration_pb2 import CALIBRATION_STATE_UNSTABLE, Calibration
from hopweave.v1.forwarding_pb2 import Command, Correction, Hello, Receipt, Report, Status
from hopweave.v1.uplink_pb2 import Loss, Losses, Transmission, Uplink, Uplinks
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Packets
from hopweave.wire.packed import pack_fragments, pack_orders
from hopweave_lab.monitor.watch.display import json_line, text_line
from hopweave_lab.monitor.watch.follower import Follower
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.events import events_of
from hopweave_lab.traffic.identity import Identity, PacketIndex, identity_of
from tests.support.packets import START_US, command, report, sample

EUI = "00000000000000a1"
UP, STATUS = f"gw/{EUI}/up", f"gw/{EUI}/status"
TOPICS = [UP, STATUS, f"gw/{EUI}/down", "orders", "uplinks", "losses", "replay", "calibration", "?"]
UNRULY = "\x1b[2J\x9b31m\r\n\x07\x7f\u202e\u2028"


def events(topic, payload):
    return list(events_of(Message(START_US, topic, payload)))


def kinds(found):
    return [event["kind"] for event in found]


def test_each_row_of_a_report_is_an_event():
    packet = sample(7, grid_offset=-3)
    pieces = packet.fragments(99, [4, 9])
    whole = Packets(packet.header(), [packet.payload], [b"\xa0\0\0\2"])
    message = report(packets=whole, headers=packet.header(2), fragments=pieces, wants_orders=True)
    decoded, header, first, second, flag = events(UP, message)
    assert (decoded["payload"], decoded["fragments"]) == (packet.payload.hex(), [0, 2, 30])
    assert (
        header.items() >= {"gateway": EUI, "hop_id": 7, "grid_offset": -3, "countdown": 2}.items()
    )
    assert (first["packet"], first["fragment"], second["fragment"]) == (99, 4, 9)
    assert second["bits"] == pieces.bits[1].tobytes().hex()
    assert flag["kind"] == "wants_orders"


def test_a_command_is_shown_in_the_order_in_which_it_is_applied():
    found = events("orders", command(sample().order(5), [6], resync=True))
    shown = [(event["kind"], event.get("packet")) for event in found]
    assert shown == [("resync", None), ("order", 5), ("release", 6)]
    clock = datetime.fromtimestamp(START_US / 1e6, UTC).strftime("%H:%M:%S.000")
    assert text_line(found[2]).split() == [clock, "release", "-", "6"]


def test_a_bad_table_is_shown_beside_the_good_one():
    message = Report.FromString(
        report(headers=sample().header(), fragments=sample().fragments(1, [0]))
    )
    message.headers.snr_db = b""
    found = events(UP, message.SerializeToString())
    assert kinds(found) == ["malformed", "fragment"]
    assert "Headers.snr_db" in found[0]["problem"]


def impossible_header():
    header = sample().header()
    header.word = np.array([0xFFFFFFFF], np.uint32)
    return report(headers=header)


@pytest.mark.parametrize(
    ("topic", "payload", "problem"),
    [
        (UP, b"\xff\xff", "not a Report"),
        (UP, bytes(MAX_MESSAGE_BYTES + 1), "over the limit"),
        (UP, impossible_header(), "no device sends"),
        ("orders", b"\x12\x03abc", "releases"),
        ("uplinks", Uplinks(uplinks=[Uplink()]).SerializeToString(), "no device sends"),
        ("gw/12/up", b"", "no such topic"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_message_is_shown_as_such(topic, payload, problem):
    (event,) = events(topic, payload)
    assert (event["kind"], event["topic"], event["bytes"]) == ("malformed", topic, len(payload))
    assert problem in text_line(event)


def test_a_reason_from_a_newer_controller_is_shown_as_its_number():
    loss = Loss(transmission=Transmission(word=sample().air.word), reason=77)
    (event,) = events("losses", Losses(losses=[loss]).SerializeToString())
    assert (event["kind"], event["reason"]) == ("loss", "77")


@pytest.mark.parametrize("line", [text_line, json_line])
def test_text_from_the_network_puts_no_control_code_on_the_terminal(line):
    uplink = Uplink(id=UNRULY, transmission=Transmission(word=sample().air.word))
    found = [
        *events(STATUS, Status(name=UNRULY).SerializeToString()),
        *events("uplinks", Uplinks(uplinks=[uplink]).SerializeToString()),
        *events(UNRULY, b""),
    ]
    assert kinds(found) == ["status", "uplink", "malformed"]
    assert all(line(event).isprintable() and "[2J" in line(event) for event in found)


def test_json_keeps_a_name_whole_and_has_no_nan():
    status = Status(name="Zürich" + UNRULY, position={"latitude": float("nan"), "longitude": 8.5})
    (event,) = events(STATUS, status.SerializeToString())
    again = json.loads(json_line(event))
    assert (again["name"], again["latitude"], again["longitude"]) == (status.name, None, 8.5)
    assert "Zürich" in text_line(event)


@given(st.sampled_from(TOPICS), st.integers(0, 80), st.binary(max_size=4))
def test_any_damaged_message_gives_printable_lines(topic, at, damage):
    message = report(headers=sample().header(), fragments=sample().fragments(1, [0]))
    found = events(topic, message[:at] + damage + message[at + len(damage) :])
    assert found
    assert all(text_line(event).isprintable() and json_line(event).isascii() for event in found)


@pytest.mark.parametrize("wanted", [2, None])
def test_one_packet_is_followed_from_its_first_header(wanted):
    def header(late_us, countdown=0):
        return UP, report(headers=sample(payload_start_us=START_US + late_us).header(countdown))

    traffic = [
        header(0, countdown=2),
        header(50_000),
        ("orders", command(sample(1).order(1))),
        ("orders", command(sample().order(2))),
        header(1500),
        (UP, report(fragments=sample(1).fragments(1, [0]))),
        (UP, report(fragments=sample().fragments(2, [0]))),
        ("orders", command(releases=[1, 2])),
    ]
    follower = Follower(wanted)
    picked = [event for message in traffic for event in follower.pick(events(*message))]
    assert kinds(picked) == ["header", "order", "header", "fragment", "release"]
    assert {event["packet"] for event in picked} == {2}


def test_the_index_finds_the_nearest_packet_and_forgets_the_oldest():
    index = PacketIndex(capacity=2)
    for start_us in (0, 100_000, 103_000):
        index.add(Identity(1, 2, 3, start_us), f"at {start_us}")
    found = [index.find(Identity(1, 2, 3, start_us)) for start_us in (0, 101_000, 102_000, 110_000)]
    assert found == [None, "at 100000", "at 103000", None]


def test_hellos_receipts_corrections_and_packed_rows_are_events():
    packet = sample(carrier_error_hz=24_000)
    up = Report(hello=Hello(session=9, latest=4), packed=pack_fragments(packet.fragments(5, [2])))
    up.sequence = 4
    fragment, hello = events(UP, up.SerializeToString())
    assert (fragment["kind"], fragment["fragment"], fragment["sequence"]) == ("fragment", 2, 4)
    assert "hello" in text_line(hello) and "session=9 forgotten=0 latest=4" in text_line(hello)
    down = Command(
        receipt=Receipt(session=9, stored=1, missing=[2, 3]),
        correction=Correction(clock_offset_us=-5),
        packed=pack_orders([(5, 903_000_000, packet.air.word, START_US, 903_024_000)]),
    )
    receipt, correction, order = events(f"gw/{EUI}/down", down.SerializeToString())
    assert json.loads(json_line(receipt))["missing"] == [2, 3]
    assert (correction["kind"], correction["clock_offset_us"]) == ("correction", -5)
    assert identity_of(order).origin_hz == 903_024_000


def test_a_calibration_is_an_event_for_each_gateway():
    gateways = [{"eui": 0xA1, "state": CALIBRATION_STATE_UNSTABLE}, {"eui": 2, "state": 99}]
    found = events("calibration", Calibration(gateways=gateways).SerializeToString())
    assert [(e["kind"], e["gateway"], e["state"]) for e in found] == [
        ("calibration", EUI, "unstable"),
        ("calibration", f"{2:016x}", "99"),
    ]


def test_a_header_is_followed_once_its_gateways_correction_has_come():
    near = sample(carrier_error_hz=-20_000)
    far = sample(carrier_error_hz=-18_194, payload_start_us=START_US + 900_000)
    correction = Correction(clock_offset_us=900_000, carrier_ppb=2000)
    traffic = [
        (f"gw/{2:016x}/up", report(headers=near.header())),
        (UP, report(headers=far.header(1))),
        (UP, report(headers=sample(carrier_error_hz=-19_512).header())),
        ("orders", command(near.order(7))),
        (f"gw/{EUI}/down", Command(correction=correction).SerializeToString()),
        (UP, report(headers=far.header(0))),
    ]
    follower = Follower(7)
    picked = [event for message in traffic for event in follower.pick(events(*message))]
    assert kinds(picked) == ["header", "order", "header", "header"]
    assert [event["payload_start_us"] for event in picked[2:]] == [far.payload_start_us] * 2
