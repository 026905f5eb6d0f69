import numpy as np
import pytest

from hopweave_lab.studies.capacity import estimates


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        (lambda limits: estimates.capacity_mbps(limits, 0.8), 0.2),
        (lambda limits: estimates.success(limits, 0.3), 0.7),
    ],
    ids=["capacity", "success"],
)
def test_intervals_cover_the_truth_95_times_in_100(estimate, truth):
    found = map(estimate, np.random.default_rng(1).random((600, 1000)))
    assert np.mean([low <= truth <= high for _, low, high in found]) == pytest.approx(
        0.95, abs=0.03
    )


def test_a_clean_sweep_still_has_an_interval():
    value, low, high = estimates.success(np.ones(100), 0.5)
    assert low < value == high == 1


def test_a_network_that_noise_keeps_under_the_target_has_no_capacity():
    limits_mbps = np.repeat([0.0, 5.0], 500)
    assert estimates.capacity_mbps(limits_mbps, 0.8) == (0, 0, 0)
