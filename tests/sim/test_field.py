import math

import numpy as np
import pytest

from hopweave_sim.channel import field
from hopweave_sim.channel.link import PAPER, PHYSICAL, LinkBudget
from tests.sim.scenarios import simulation

K = 2 * math.pi**2 / (3.5 * math.sin(2 * math.pi / 3.5))


@pytest.mark.parametrize("redrawn", [False, True])
def test_success_at_one_gateway_is_the_papers_times_the_noise_term(redrawn):
    distance_m, density = np.array([500.0, 2000, 4000, 6000]), 2e-7
    shape = (20_000, 4, 4) if redrawn else (20_000, 4)
    heard = field.receive(
        np.random.default_rng(1),
        np.broadcast_to(distance_m, shape),
        header_count=2,
        fragment_count=2,
        interferers_per_m2=density,
        link=LinkBudget(noise=True),
    )
    snr_db = 14 - 126 - 35 * np.log10(distance_m / 1000) + 117.03
    for bursts, threshold_db in ((heard[:, :2], -22), (heard[:, 2:], -20)):
        interference = K * density * (10 ** (threshold_db / 10)) ** (2 / 3.5) * distance_m**2
        noise = 10 ** ((threshold_db - snr_db) / 10)
        assert bursts.mean(axis=(0, 1)) == pytest.approx(np.exp(-interference - noise), abs=0.01)


def test_a_run_hears_fragments_as_often_as_the_paper_says():
    run = simulation(duration_s=30, channel={"load_mbps": 8}, traffic={"channels": 2})
    density = 2 * 4e6 * 2.048e-3 / 3120 * 1e-6
    heard = expected = 0
    for chunk in run.chunks():
        heard += chunk.heard[~chunk.bursts.is_header].sum()
        exponent = K * density * 0.01 ** (2 / 3.5) * chunk.signals.distance_m**2
        expected += 31 * np.exp(-exponent).sum()
    assert heard == pytest.approx(expected, rel=0.02)


def test_physical_thresholds_cost_a_factor_of_24_in_load_and_no_range():
    def needed(thresholds, density):
        link = LinkBudget(thresholds=thresholds, noise=not density)
        return field.fading_needed(
            np.array(900.0), is_header=False, interferers_per_m2=density, link=link
        )

    assert needed(PHYSICAL, 1e-6) / needed(PAPER, 1e-6) == pytest.approx(23.8, abs=0.1)
    assert needed(PHYSICAL, 0) == needed(PAPER, 0)


def test_levels_fall_with_distance_and_stay_above_the_sensitivity():
    run = simulation(gateways={"area_km2": 400}, channel={"noise": True, "load_mbps": 0.1})
    chunk = next(run.chunks())
    burst, gateway = np.nonzero(chunk.heard & ~chunk.bursts.is_header[:, None])
    rssi_dbm, snr_db = chunk.levels(burst, gateway, run.link)
    distance_m = chunk.signals.distance_m[chunk.bursts.packet[burst], gateway]
    assert np.corrcoef(np.log(distance_m), rssi_dbm)[0, 1] < -0.8
    assert rssi_dbm.min() > -137.1
    assert snr_db.min() >= -20
    assert np.all(snr_db <= rssi_dbm + 117.04)
