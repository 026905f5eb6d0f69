import numpy as np
import pytest

from hopweave.pooling.alignment import Alignment
from hopweave.pooling.calibrator import MATCH, Traits
from hopweave.pooling.sightings import Sightings
from hopweave.v1 import calibration_pb2 as states
from tests.pooling.air import CHANNEL_HZ, Air


@pytest.mark.parametrize(
    ("gateways", "per_s", "reach", "seconds"),
    [
        pytest.param(2, 1, 2, 30, id="two gateways"),
        pytest.param(16, 200, 2.5, 2, id="the paper's network"),
        pytest.param(16, 15_000, 1.2, 3, id="forty packets a second on each word"),
        pytest.param(40, 60, 1.2, 15, id="a chain of forty"),
        pytest.param(16, 0.16, 2.5, 600, id="a packet in 100 s at each gateway"),
    ],
)
def test_gateways_come_to_agree_and_stay_so_as_they_drift(gateways, per_s, reach, seconds):
    air = Air(gateways, per_s, reach=reach).play(seconds)
    assert air.agree() and air.play(2 * seconds).agree()
    assert set(air.corrections.state) == {states.CALIBRATION_STATE_CALIBRATED}
    assert air.offset_us.min() - 5000 < air.errors()[0][0] < air.offset_us.max() + 5000


def test_the_rates_carry_them_through_five_silent_minutes_and_a_restart():
    air = Air(8, 15).play(150)
    assert air.agree(ahead_s=300)
    air.restart(known := air.corrections)
    assert air.agree() and air.play(10).agree(ahead_s=60)
    assert not air.corrections.jumps_since(known)


def test_a_clock_that_steps_is_found_again_and_the_others_stay_put():
    air = Air(16, 200).play(20)
    before, (before_us, _) = air.corrections, air.errors()
    air.offset_us[[3, 4]] += 300_000
    assert air.play(6).agree()
    assert air.corrections.jumps_since(before).keys() == {3, 4}
    assert np.abs(air.errors()[0] - before_us).max() < 600


def test_a_pair_that_seemed_an_accident_joins_its_gateways_once_it_is_sure():
    """Left apart, they would neither be searched as strangers nor watched for a step."""
    alignment = Alignment(tolerance_us=2000)
    alignment.add_radios(4)
    radio, origin_hz = np.arange(21) % 2, CHANNEL_HZ + 10_000 * np.arange(21).clip(1)
    radio[-1], at_us = 2, np.array([10**6] * 20 + [60 * 10**6])
    sightings = Sightings(radio, np.full(21, 16), at_us, origin_hz, at_us)
    for count, groups in (20, [0, 1, 2, 3]), (21, [0, 0, 2, 3]):
        alignment.sightings = sightings[:count]
        alignment.align(at_us[count - 1])
        assert alignment.radios["group"].tolist() == groups


@pytest.mark.parametrize(
    "wild", [{"offset_us": 2e6}, {"rate_ppm": 400}, {"offset_us": -4e9}], ids=str
)
def test_a_wild_clock_does_not_pull_the_others(wild):
    air = Air(9, 60)
    air.offset_us[:], air.rate_ppm[:] = 0, 0
    for name, value in wild.items():
        getattr(air, name)[0] = value
    assert np.abs(air.play(40).errors()[0][1:]).max() < 1000


def test_one_shared_payload_calibrates_a_clock_that_is_hours_off():
    air = Air(2, 2)
    air.offset_us[:] = 0, 7e9
    assert not air.play(30).agree()
    assert set(air.corrections.state) == {states.CALIBRATION_STATE_NO_SHARED_PACKETS}
    measured = air.measure([0, 1], np.full(2, air.now_us), np.full(2, CHANNEL_HZ))
    air.calibrator.note_matches(np.array([((0, 1), *measured)], MATCH))
    assert air.play(10).agree() and abs(air.errors()[0][0]) < 1000


@pytest.mark.parametrize(
    "traits", [Traits(gnss=True), Traits(fixed=True)], ids=["GNSS", "released"]
)
@pytest.mark.parametrize("late_us", [0, 3_300_000])
def test_the_network_keeps_the_time_of_a_gateway_that_can_be_trusted(traits, late_us):
    air = Air(9, 60, traits={8: traits})
    air.late_us = late_us
    air.offset_us[8], air.rate_ppm[8] = 0, 0
    assert air.play(30).agree() and np.abs(air.errors()[0]).max() < 1000


def test_each_gateway_that_cannot_be_calibrated_has_its_reason():
    air = Air(9, 60, traits=dict.fromkeys([1, 2, 3], Traits(fixed=True)))
    air.place[8] = 12
    air.offset_us[1:4], air.carrier_ppm[1:4], air.rate_ppm[1:4] = (0, 400_000, 0), 0, 0
    for step in range(4):
        air.play(9).offset_us[5] += (-1) ** step * 200_000
    assert air.corrections.state[[0, 2, 5, 8]].tolist() == [
        states.CALIBRATION_STATE_CALIBRATED,
        states.CALIBRATION_STATE_TAKES_NO_CORRECTIONS,
        states.CALIBRATION_STATE_UNSTABLE,
        states.CALIBRATION_STATE_NO_SHARED_PACKETS,
    ]
