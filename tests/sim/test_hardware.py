"""Real oscillators and clocks, as the simulator gives them to gateways."""

import numpy as np
import pytest

from hopweave.phy.frame import SLOT_HZ
from hopweave_sim.channel.link import from_db
from hopweave_sim.feed.demodulation import demodulate
from hopweave_sim.feed.segments import TICK_US, cut_segments
from tests.sim.scenarios import short_packets, simulation
from tests.sim.test_explicit import overlaps


def first_chunk(gateways=(), **traffic):
    run = simulation(
        duration_s=5, gateways={"count": 4, **dict(gateways)}, traffic=short_packets(100, **traffic)
    )
    chunk = next(run.chunks())
    return run, chunk, demodulate(run, chunk)


def test_each_device_keeps_its_own_carrier_error_and_the_same_bursts_are_heard():
    _, perfect, expected = first_chunk()
    _, chunk, heard = first_chunk(carrier_error_ppm=25)
    assert np.array_equal(chunk.heard, perfect.heard) and np.array_equal(heard.bits, expected.bits)
    errors_ppm = (heard.frequency_hz / expected.frequency_hz - 1) * 1e6
    assert 20 < errors_ppm.max() <= 25.01 and -25.01 <= errors_ppm.min() < -20
    senders = chunk.packets.sender[chunk.bursts.packet[np.nonzero(chunk.heard)[0]]]
    assert max(np.ptp(errors_ppm[senders == sender]) for sender in set(senders)) < 0.01


def test_a_packet_drifts_along_a_line():
    _, chunk, _ = first_chunk(drift_hz_per_s=50)
    bursts, slopes = chunk.bursts, []
    for packet in range(100):
        rows = bursts.packet == packet
        middles_s = (bursts.start_us + bursts.end_us)[rows] / 2e6
        (slope, _), (misfit,), *_ = np.polyfit(middles_s, bursts.error_hz[rows], 1, full=True)
        assert misfit < 1e-6
        slopes.append(slope)
    assert -50 <= min(slopes) < -45 and 45 < max(slopes) <= 50


def test_each_gateway_measures_with_its_own_oscillator_and_with_noise():
    _, _, expected = first_chunk()
    run, _, heard = first_chunk(
        {"carrier_error_ppm": 2, "timing_noise_us": 50, "frequency_noise_hz": 10}
    )
    errors_ppm = run.clocks.carrier_error_ppm
    assert 0.5 < np.ptp(errors_ppm) <= 4
    noise_hz = heard.frequency_hz - expected.frequency_hz * (1 + errors_ppm[heard.gateway] / 1e6)
    assert (noise_hz.mean(), noise_hz.std()) == pytest.approx((0, 10), abs=0.5)
    assert (heard.end_us - expected.end_us).std() == pytest.approx(50, abs=2)


def test_clocks_drift_unless_gnss_holds_them_and_bursts_stay_behind_the_clock():
    settings = {"count": 4, "clock_error_ms": 1000, "clock_drift_ppm": 100, "gnss_count": 1}
    run = simulation(duration_s=60, gateways=settings, traffic=short_packets(20))
    segment = next(cut_segments(run, 2500))
    gained_us = run.clocks.errors_us(50_000_000) - run.clocks.errors_us(0)
    assert run.clocks.errors_us(50_000_000)[0] == 0 and 500 < np.abs(gained_us).max() <= 5000
    for gateway, error_us in enumerate(run.clocks.errors_us(50_000_000)):
        assert segment.clock_us(gateway, 2500) == 2500 * TICK_US + error_us
        for tick in range(2501, 2551):
            end_us = segment.bursts[segment.rows(gateway, tick - 1, tick)].end_us
            assert np.all(segment.clock_us(gateway, tick - 1) < end_us)
            assert np.all(end_us <= segment.clock_us(gateway, tick))


def test_bursts_at_any_frequency_interfere_by_the_share_that_they_overlap():
    run = simulation(
        duration_s=1,
        gateways={"count": 2},
        traffic=short_packets(150, carrier_error_ppm=25, drift_hz_per_s=20),
        channel={"model": "explicit", "half_slots": True},
    )
    (chunk,) = run.chunks()
    bursts = chunk.bursts
    slots = np.rint(8 * (bursts.slot + bursts.error_hz / SLOT_HZ)) / 8
    others_mw = overlaps(slots, bursts.start_us, bursts.end_us) @ chunk.signals.power_mw
    needed_mw = others_mw * from_db(run.link.thresholds.interference_db(bursts.is_header[:, None]))
    assert 0.2 < np.mean(needed_mw > 0) < 0.95
    assert chunk.needed_mw == pytest.approx(needed_mw, rel=1e-3, abs=1e-18)
