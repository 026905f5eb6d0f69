"""A gateway whose devices and whose own radio are not perfect."""

from dataclasses import replace

import numpy as np
import pytest

from hopweave.phy.frame import SLOT_HZ
from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Command, Correction
from hopweave.wire.forwarding import Packets, origins_hz
from tests.gateway.test_agent import ALL, PACKET, Site
from tests.support.packets import START_US, dropped, sample


def drifting(packet, hz_per_s, **chosen):
    bursts = packet.bursts(**chosen)
    elapsed_s = (bursts.start_us - packet.payload_start_us) / 1e6 + 0.6
    return replace(bursts, frequency_hz=bursts.frequency_hz + (hz_per_s * elapsed_s).astype(int))


def correct(site, **fields):
    message = Command(correction=Correction(at_us=START_US, **fields))
    site.agent.receive_command(message.SerializeToString(), site.clock_us)
    return site


@pytest.mark.parametrize("rate", ["US915/DR5", "EU868/DR8"])
@pytest.mark.parametrize("error_hz", [-29_700, -244, 130, 2367, 29_700])
def test_a_header_is_reported_with_its_origin_wherever_it_lies(rate, error_hz):
    packet = sample(data_rate=rate, grid_offset=-4, carrier_error_hz=error_hz)
    (origin_hz,) = origins_hz(Site(packet.bursts()).play(START_US).headers())
    assert origin_hz == pytest.approx(903e6 + 4 * SLOT_HZ + error_hz, abs=1)


def test_a_header_far_from_every_channel_is_counted():
    before = dropped("header_off_channel")
    assert not Site(sample(carrier_error_hz=60_000).bursts()).play(START_US).headers()
    assert dropped("header_off_channel") == before + 3


def test_drifting_packets_with_one_word_a_slot_apart_stay_two():
    one, other = (sample(n, carrier_error_hz=hz) for n, hz in ((0, 9000), (384, 9488)))
    site = Site(drifting(one, 50), drifting(other, 50)).play()
    assert len(site.headers()) == 2
    assert np.array_equal(site.tell(one.order(1)).fragments().bits, one.fragments(1, ALL).bits)


@pytest.mark.parametrize("hz_per_s", [-50, 50])
@pytest.mark.parametrize("numbers", [None, [0, 1, 128], [128]], ids=["all", "a gap", "the last"])
def test_the_longest_packet_is_followed_as_it_drifts(hz_per_s, numbers):
    packet = sample(size=255, carrier_error_hz=20_000)
    site = Site(drifting(packet, hz_per_s, numbers=numbers)).tell(packet.order(1))
    found = site.play(packet.end_us + 100_000).fragments().fragment.tolist()
    assert found == (numbers or list(range(129)))


def test_a_lean_gateway_decodes_a_drifting_packet_alone():
    packet = replace(PACKET, carrier_error_hz=-25_000)
    (report,) = Site(drifting(packet, -50), policy=Policy.LEAN).play().reports()
    assert Packets.read(report.packets).payloads == [PACKET.payload]


def test_a_correction_moves_orders_to_the_radio_and_a_jump_serves_them_again():
    order = replace(PACKET, carrier_error_hz=1).order(1)
    heard = replace(PACKET, payload_start_us=START_US + 700_000, carrier_error_hz=1806)
    site = Site(heard.bursts(countdowns=())).tell(order).play(heard.end_us + 100_000)
    assert site.reports() == []
    fields = {"clock_offset_us": 700_000, "carrier_ppb": 2000, "wrong_for_ms": 9000}
    (asking,) = correct(site, **fields).reports()
    assert (asking.wants_orders, asking.orders_since_ms) == (True, 9000)
    assert site.tell(order).fragments().lag_us.tolist() == [0] * 31
    assert correct(site, **fields | {"clock_offset_us": 700_400}).reports() == []


def test_an_order_that_has_moved_replaces_the_earlier_one():
    right = replace(PACKET, carrier_error_hz=5000)
    wrong = replace(right, payload_start_us=START_US + 300_000)
    site = Site(right.bursts(countdowns=())).tell(wrong.order(1)).tell(right.order(1))
    assert site.agent.tracked == 1
    assert site.play().tell(right.order(1)).fragments().fragment.tolist() == ALL


def test_an_impossible_correction_is_dropped():
    before = dropped("impossible_correction")
    site = correct(Site(PACKET.bursts()), clock_offset_us=2**62)
    assert dropped("impossible_correction") == before + 1
    assert not site.agent.correction.clock_offset_us
