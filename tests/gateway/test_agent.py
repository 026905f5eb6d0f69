"""The gateway's protocol logic, with no sockets and no waiting."""

from dataclasses import replace

import numpy as np
import pytest

from hopweave.phy.data_rates import DATA_RATES
from hopweave.phy.frame import FRAGMENT_US
from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.feed import Bursts
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Fragments, Headers, Orders, Packets
from hopweave_gateway.agent import Agent, AgentSettings
from hopweave_gateway.outbox import MAX_WAITING_ROWS, Outbox
from tests.support.packets import START_US, command, dropped, sample

PACKET = sample(grid_offset=-7)
ALL = list(range(PACKET.fragment_count))


class Site:
    """An agent, and a radio that plays bursts to it in steps of 20 ms."""

    def __init__(self, *bursts, channels=(903_000_000,), **settings):
        self.agent = Agent(AgentSettings(**settings), channels)
        self.bursts, self.clock_us = Bursts.concatenate(bursts), START_US - 1_000_000
        self.agent.receive_bursts(Bursts.empty(), self.clock_us, self.clock_us)

    def play(self, until_us=PACKET.end_us + 100_000):
        while self.clock_us < until_us:
            end_us, self.clock_us = self.bursts.end_us - self.clock_us, self.clock_us + 20_000
            ended = self.bursts[(end_us > 0) & (end_us <= 20_000)]
            self.agent.receive_bursts(ended, self.clock_us, self.clock_us)
        return self

    def tell(self, *arguments, **fields):
        self.agent.receive_command(command(*arguments, **fields), self.clock_us)
        return self

    def reports(self):
        return [Report.FromString(message) for message in self.agent.take_reports(self.clock_us)]

    def headers(self):
        return Headers.concatenate([Headers.read(r.headers) for r in self.reports()])

    def fragments(self):
        return Fragments.concatenate([Fragments.read(r.fragments) for r in self.reports()])


@pytest.mark.parametrize("rate", DATA_RATES.values(), ids=DATA_RATES)
def test_any_replica_gives_the_packets_channel_grid_and_start(rate):
    channels = (868_100_000, 868_300_000)
    for countdown in range(rate.replicas):
        for offset in (-rate.grid_step // 2, 0, rate.grid_step // 2 - 1):
            packet = sample(5, data_rate=rate.name, channel_hz=channels[1], grid_offset=offset)
            heard = (
                Site(packet.bursts(countdowns=[countdown]), channels=channels)
                .play(START_US)
                .headers()
            )
            assert abs(heard.residual_hz) <= 1
            for name, values in vars(packet.header(countdown)).items():
                assert values is None or getattr(heard, name).tolist() == values.tolist()


def test_only_the_literal_policy_reports_every_replica_and_each_in_its_own_message():
    assert len(Site(PACKET.bursts()).play().headers()) == 1
    reports = Site(PACKET.bursts(), policy=Policy.LITERAL).tell(PACKET.order(1)).play().reports()
    rows = [(len(Headers.read(r.headers)), len(Fragments.read(r.fragments))) for r in reports]
    assert rows == [(1, 0)] * 3 + [(0, 1)] * 31


def test_an_order_is_followed_without_having_heard_the_header():
    heard = (
        Site(PACKET.bursts(countdowns=(), numbers=[0, 4, 30]))
        .tell(PACKET.order(9))
        .play()
        .fragments()
    )
    for name, values in vars(PACKET.fragments(9, [0, 4, 30])).items():
        assert np.array_equal(getattr(heard, name), values)


def test_nothing_is_forwarded_without_an_order():
    assert Site(PACKET.bursts(countdowns=())).play().reports() == []


def test_late_order_is_served_from_the_lookback_buffer():
    site = Site(PACKET.bursts()).play(PACKET.end_us + 5_000_000)
    assert site.tell(PACKET.order(1)).fragments().fragment.tolist() == ALL


@pytest.mark.parametrize(("lookback_ms", "first"), [(0, 5), (205, 3)])
def test_a_short_lookback_loses_the_fragments_before_it(lookback_ms, first):
    site = Site(PACKET.bursts(), lookback_ms=lookback_ms).play(START_US + 4 * FRAGMENT_US + 1)
    assert site.tell(PACKET.order(1)).play().fragments().fragment.tolist() == ALL[first:]


def test_a_release_stops_the_fragments_even_if_it_overtakes_its_order():
    site = Site(PACKET.bursts()).tell(PACKET.order(1)).play(START_US + 15 * FRAGMENT_US + 2000)
    assert site.tell(releases=[1]).play().fragments().fragment.tolist() == ALL[:15]
    assert site.agent.tracked == 0
    assert not site.tell(releases=[2]).tell(PACKET.order(2)).fragments()


@pytest.mark.parametrize(
    ("settings", "early"),
    [({}, 0), ({"window_ms": 0}, 10), ({"policy": Policy.LITERAL}, 10), ({"lookback_ms": 500}, 10)],
)
def test_fragments_wait_until_they_could_decode_but_never_outlast_the_lookback(settings, early):
    site = Site(PACKET.bursts(), **settings).tell(PACKET.order(1))
    before = site.play(START_US + 10 * FRAGMENT_US + 2000).fragments().fragment.tolist()
    at_threshold = site.play(START_US + 11 * FRAGMENT_US + 2000).fragments().fragment.tolist()
    assert (before, at_threshold) == (ALL[:early], ALL[early:11])


def test_a_repeated_order_is_served_once():
    site = Site(PACKET.bursts()).tell(Orders.concatenate([PACKET.order(1)] * 2)).play()
    assert site.tell(PACKET.order(1)).fragments().fragment.tolist() == ALL


@pytest.mark.parametrize(("error_us", "found"), [(-2000, 31), (1000, 31), (2001, 0)])
def test_clock_error_is_tolerated_and_reported(error_us, found):
    skewed = replace(PACKET, payload_start_us=START_US + error_us)
    heard = Site(skewed.bursts()).tell(PACKET.order(1)).play().fragments()
    assert heard.lag_us.tolist() == [error_us] * found


def test_packets_with_one_hop_id_stay_apart():
    others = (
        sample(384, grid_offset=-6),
        sample(768, grid_offset=-7, payload_start_us=START_US + 5000),
    )
    site = Site(PACKET.bursts(), *(other.bursts() for other in others)).play()
    assert len(site.headers()) == 3
    assert np.array_equal(
        site.tell(PACKET.order(1)).fragments().bits, PACKET.fragments(1, ALL).bits
    )


def test_a_resync_reports_everything_again():
    site = Site(PACKET.bursts()).tell(PACKET.order(1)).play()
    site.reports()
    (again,) = site.tell(resync=True).reports()
    assert again.wants_orders and len(Headers.read(again.headers)) == 1
    assert site.tell(PACKET.order(1)).fragments().fragment.tolist() == ALL
    (later,) = site.play(PACKET.end_us + 15_100_000).tell(resync=True).reports()
    assert not later.HasField("headers")


def test_soft_bits_pass_through():
    bursts = PACKET.bursts()
    bursts.soft_bits = (np.unpackbits(bursts.bits, axis=1, count=114).astype(np.int8) * 2 - 1) * 9
    site = Site(bursts).play()
    assert len(site.headers()) == 1
    assert np.array_equal(
        site.tell(PACKET.order(1)).fragments().soft_bits, bursts.soft_bits[3:, 2:50]
    )


def test_lean_gateway_sends_the_payload_when_it_can_decode_alone():
    (report,) = Site(PACKET.bursts(), policy=Policy.LEAN).play().reports()
    packets = Packets.read(report.packets)
    assert packets.payloads == [PACKET.payload]
    assert packets.heard == [b"\xff\xff\xff\x00"]
    assert not report.HasField("headers")


def test_lean_gateway_tries_again_before_it_asks_for_help():
    site = Site(PACKET.bursts(numbers=range(14, 31)), policy=Policy.LEAN).play()
    (report,) = site.reports()
    assert Packets.read(report.packets).payloads == [PACKET.payload]
    assert not report.HasField("headers")


def test_lean_gateway_asks_for_help_only_near_the_packets_end():
    site = Site(PACKET.bursts(numbers=range(8)), policy=Policy.LEAN)
    assert site.play(PACKET.end_us - 1_000_000).reports() == []
    assert len(site.play(PACKET.end_us - 100_000).headers()) == 1


def test_an_impossible_order_is_dropped_and_its_batch_goes_on():
    far = replace(PACKET, payload_start_us=START_US + 10**9).order(3)
    off_grid = replace(PACKET.order(4), grid_offset=np.array([26]))
    nonsense = replace(PACKET.order(5), word=np.array([2**32 - 1]))
    before = dropped("impossible_order")
    site = Site(PACKET.bursts()).tell(
        Orders.concatenate([far, off_grid, PACKET.order(1), nonsense])
    )
    assert site.play().fragments().packet.tolist() == [1] * 31
    assert dropped("impossible_order") == before + 3


def test_bad_commands_are_counted_and_logged_at_a_bounded_rate(caplog):
    ragged = Command.FromString(command(PACKET.order(1), releases=[2]))
    ragged.orders.word += b"x"
    bad = {
        "malformed_message": b"\xff\xff",
        "oversized_message": bytes(MAX_MESSAGE_BYTES + 1),
        "malformed_table": ragged.SerializeToString(),
    }
    site = Site(PACKET.bursts())
    for reason, message in bad.items():
        before = dropped(reason)
        for _ in range(50):
            site.agent.receive_command(message, site.clock_us)
        assert dropped(reason) == before + 50
    assert len(caplog.records) <= len(bad)
    # The release beside the ragged orders counted.
    assert set(site.tell(PACKET.order(2)).tell(PACKET.order(3)).play().fragments().packet) == {3}


def test_a_full_outbox_sheds_its_oldest_and_cuts_the_rest_to_size():
    outbox, before = Outbox(one_item_each=False), dropped("outbox_full")
    for number in range(6):
        outbox.add(PACKET.fragments(number, [0])[np.zeros(MAX_WAITING_ROWS // 5, int)], 0)
    messages = outbox.take()
    assert max(map(len, messages)) <= MAX_MESSAGE_BYTES
    kept = Fragments.concatenate([Fragments.read(Report.FromString(m).fragments) for m in messages])
    assert len(kept) == MAX_WAITING_ROWS and set(kept.packet) == {1, 2, 3, 4, 5}
    assert dropped("outbox_full") == before + MAX_WAITING_ROWS // 5
