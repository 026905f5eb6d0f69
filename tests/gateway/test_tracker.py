"""The compiled matcher against a plain search, and the buffer that it reads."""

import numpy as np

from hopweave.wire.feed import Bursts
from hopweave.wire.forwarding import Orders
from hopweave_gateway.lookback import LookbackBuffer
from hopweave_gateway.tracker import Tracker
from tests.support.packets import START_US, dropped, sample


def test_tracker_matches_a_plain_search():
    rng = np.random.default_rng(1)
    packets = [
        sample(n, size=int(rng.integers(1, 40)), data_rate="DR8", hop_id=int(rng.integers(3)),
               payload_start_us=START_US + int(rng.integers(6000)))
        for n in range(30)
    ]  # fmt: skip
    air = Bursts.concatenate([packet.bursts(countdowns=()) for packet in packets])
    air.frequency_hz = air.frequency_hz + rng.choice([0, 100, -100, 150, -150], len(air))
    air = air[rng.permutation(len(air))[:300]]

    buffer = LookbackBuffer()
    tracker, found = Tracker(buffer, 2000), []
    tracker.follow(Orders.concatenate([p.order(n) for n, p in enumerate(packets)]))
    tracker.release(np.array([20, 3, 77]))
    for clock_us in range(START_US, START_US + 3_000_000, 30_000):
        ended = (air.end_us <= clock_us) & (air.end_us > clock_us - 30_000)
        if ended.any():
            buffer.add(air, np.flatnonzero(ended))
        if hits := tracker.match(clock_us):
            rows = hits.fragments.packet, hits.fragments.fragment, hits.fragments.lag_us
            found += zip(*rows, hits.packet_end_us, strict=True)

    expected = []
    for number, packet in enumerate(packets):
        own = packet.bursts(countdowns=())
        for fragment in range(len(own) * (number not in (3, 20))):
            lags_us = air.start_us - own.start_us[fragment]
            near = (abs(lags_us) <= 2000) & (
                abs(air.frequency_hz - own.frequency_hz[fragment]) <= 122
            )
            near &= air.bit_count == own.bit_count[fragment]
            expected += [(number, fragment, lag_us, packet.end_us) for lag_us in lags_us[near]]
    assert len(expected) > 300
    assert sorted(found) == sorted(expected)
    assert len(tracker) == 0


def test_buffer_stays_in_order_and_sheds_its_oldest():
    bursts, buffer, before = (
        sample().bursts(countdowns=()),
        LookbackBuffer(20),
        dropped("lookback_full"),
    )
    for rows in (slice(4, 10), slice(0, 4), slice(25, 31), slice(10, 25)):
        buffer.add(bursts, np.arange(31)[rows])
    store, first, last = buffer.held
    assert store.end_us[first:last].tolist() == bursts.end_us[11:].tolist()
    assert store.frequency_hz[first:last].tolist() == bursts.frequency_hz[11:].tolist()
    assert dropped("lookback_full") == before + 11
    assert buffer.forgotten_us == bursts.end_us[10]
