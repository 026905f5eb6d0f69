"""Numbered reports, and what a gateway does for each kind of controller."""

from dataclasses import replace

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Command, Receipt, Report
from hopweave.wire.forwarding import FEATURES, RESYNC, Headers
from tests.gateway.test_agent import ALL, PACKET, Site
from tests.support.packets import START_US, dropped, sample

SPACED = [sample(n, 4, payload_start_us=START_US + n * 1_000_000) for n in range(5)]


def hello(site):
    message = site.agent.session.take_hello(site.clock_us)
    return message and Report.FromString(message).hello


def receipt(site, **fields):
    message = Command(features=FEATURES, receipt=Receipt(session=site.session, **fields))
    site.agent.receive_command(message.SerializeToString(), site.clock_us)
    return site.reports()


def greeted(*bursts, **settings):
    site = Site(*bursts, **settings)
    site.agent.connected(site.clock_us)
    assert [report.sequence for report in site.reports()] == [0]
    site.session = hello(site).session
    assert [report.sequence for report in receipt(site, first=True)] == [1]
    return site


def test_after_a_controllers_death_only_the_missing_reports_are_sent_again():
    site, sent = greeted(*(packet.bursts() for packet in SPACED)), []
    for packet in SPACED:
        sent += site.play(packet.payload_start_us).reports()
    site.agent.receive_command(RESYNC, site.clock_us)
    assert site.reports() == [] and hello(site).latest == 6
    assert receipt(site, stored=2, missing=[3, 4, 6, 6]) == [sent[1], sent[2], sent[4]]
    assert site.agent.session.hello_due_us is None


def test_a_report_that_is_no_longer_held_is_answered_with_a_hello():
    site = greeted(PACKET.bursts())
    receipt(site, stored=1)
    site.clock_us += 16_000_000
    assert receipt(site, stored=1, missing=[1, 1]) == [] and hello(site).forgotten == 1


def test_only_a_controller_that_sends_receipts_is_served_minutes_back():
    order, later_us = replace(PACKET, carrier_error_hz=1).order(1), START_US + 410_000_000
    for site, expected in ((greeted(PACKET.bursts()), ALL), (Site(PACKET.bursts()), [])):
        site.play().reports()
        site.clock_us = later_us
        assert site.play(later_us + 1).tell(order).fragments().fragment.tolist() == expected


def test_an_order_from_before_the_lookback_is_counted():
    site, before = greeted(PACKET.bursts()).play(), dropped("beyond_lookback")
    site.clock_us += 430_000_000
    site.play(site.clock_us + 1).tell(replace(PACKET, carrier_error_hz=1).order(1))
    assert not site.fragments() and dropped("beyond_lookback") == before + 1


def test_a_controller_of_the_first_release_gets_a_resync_in_the_plain_form():
    site = greeted(PACKET.bursts(numbers=[0]), policy=Policy.LEAN)
    assert [bool(report.packed) for report in site.play().reports()] == [True]
    (again,) = site.tell(resync=True).reports()
    assert len(Headers.read(again.headers)) == 1 and again.wants_orders
    assert not (again.packed or again.sequence or hello(site))
