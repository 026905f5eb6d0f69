from dataclasses import replace

import pytest

from hopweave.v1.forwarding_pb2 import Command, Correction, Hello, Report
from hopweave.v1.uplink_pb2 import Transmission, Uplink, Uplinks
from hopweave.wire.forwarding import Fragments, Headers
from hopweave.wire.packed import pack_fragments
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.events import events_of
from hopweave_lab.traffic.retiming import Retimer
from tests.support.packets import START_US, command, report, sample

SHIFT_US = 86_400_000_123
THEN, NOW = sample(), sample(payload_start_us=START_US + SHIFT_US)


def order(packet, number):
    return next(events_of(Message(1, "orders", command(packet.order(number)))))


def uplink(packet, payload):
    sent = Transmission(
        channel_hz=packet.channel_hz,
        word=packet.air.word,
        payload_start_us=packet.payload_start_us,
        frequency_offset_hz=packet.carrier_error_hz,
    )
    batch = Uplinks(uplinks=[Uplink(payload=payload, transmission=sent)])
    return next(events_of(Message(1, "uplinks", batch.SerializeToString())))


@pytest.fixture
def retimer():
    retimer = Retimer(SHIFT_US)
    moved = Report.FromString(retimer.retime(1, report(headers=THEN.header())))
    assert Headers.read(moved.headers).payload_start_us.tolist() == [NOW.payload_start_us]
    retimer.note_recorded(order(THEN, 10))
    return retimer


def test_fragments_wait_for_the_live_order_and_take_its_number(retimer):
    ordered, stray = THEN.fragments(10, [0, 1]), THEN.fragments(11, [2])
    recorded = report(fragments=Fragments.concatenate([ordered, stray]))
    assert not retimer.is_ready(recorded)
    retimer.note_live(order(NOW, 4_000_000_001))
    assert retimer.is_ready(recorded)
    assert retimer.retime(1, recorded) == report(fragments=THEN.fragments(4_000_000_001, [0, 1]))


def test_an_order_that_never_comes_is_waited_for_once(retimer):
    recorded = report(fragments=THEN.fragments(10, [0]))
    retimer.stop_waiting(recorded)
    assert retimer.is_ready(recorded)
    assert retimer.retime(1, recorded) == b""


@pytest.mark.parametrize("data", [b"\xff\xff", b"\x0a\x03\x0a\x01\x00", b"\xf8\x07\x01"])
def test_malformed_reports_and_unknown_fields_are_replayed_as_they_were(retimer, data):
    assert retimer.is_ready(data)
    assert retimer.retime(1, data) == data


@pytest.mark.parametrize(("delivered", "counts"), [(b"a", (1, 0)), (b"b", (0, 1))])
def test_payloads_are_compared_once(retimer, delivered, counts):
    check = retimer.check
    retimer.note_recorded(uplink(THEN, b"a"))
    assert len(check.awaited) == 1
    for _ in range(2):
        retimer.note_live(uplink(NOW, delivered))
    assert (check.right, check.wrong, len(check.awaited)) == (*counts, 0)


def test_a_packet_that_began_before_the_recording_is_not_awaited(retimer):
    retimer.note_recorded(uplink(sample(5), b"a"))
    assert (retimer.left_out, len(retimer.check.awaited)) == (1, 0)


def correction(gateway, **fields):
    message = Command(correction=Correction(**fields)).SerializeToString()
    return next(events_of(Message(1, f"gw/{gateway:016x}/down", message)))


def test_two_controllers_that_calibrate_differently_are_tied_by_the_headers():
    """Gateway 2 is 700 ms and 1,806 Hz above gateway 1. Then it kept 1's time, and now 2's."""
    retimer, first = Retimer(SHIFT_US), sample(carrier_error_hz=20_000)
    second = replace(first, payload_start_us=START_US + 700_000, carrier_error_hz=21_806)
    retimer.retime(2, report(headers=second.header()))
    retimer.note_recorded(correction(2, clock_offset_us=700_000, carrier_ppb=2000))
    retimer.note_recorded(order(first, 10))
    live = replace(second, payload_start_us=second.payload_start_us + SHIFT_US)
    retimer.note_live(order(live, 77))
    assert retimer.retime(1, report(fragments=first.fragments(10, [3]))) == report(
        fragments=first.fragments(77, [3])
    )
    retimer.note_recorded(uplink(first, b"a"))
    retimer.note_live(uplink(live, b"a"))
    assert (retimer.check.right, len(retimer.check.awaited)) == (1, 0)


def test_a_packed_and_numbered_report_is_replayed_plain(retimer):
    retimer.note_live(order(NOW, 77))
    packed = pack_fragments(THEN.fragments(10, [0, 1]))
    recorded = Report(packed=packed, sequence=5, hello=Hello(session=1)).SerializeToString()
    assert retimer.retime(1, recorded) == report(fragments=THEN.fragments(77, [0, 1]))
