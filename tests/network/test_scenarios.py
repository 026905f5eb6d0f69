"""The full-size scenarios."""

import pytest

from tests.support.network import Running, assert_delivers
from tests.support.requirements import require_program

REAL_HARDWARE = {
    "traffic__carrier_error_ppm": 25,
    "traffic__drift_hz_per_s": 20,
    "gateways__carrier_error_ppm": 2,
    "gateways__clock_error_ms": 1000,
    "gateways__clock_drift_ppm": 20,
}


@pytest.mark.alone
@pytest.mark.parametrize("name", ["zurich-balloons", "paper-dr5"])
def test_pooling_delivers_what_is_decodable_with_real_hardware(shared, tmp_path, name):
    # The embedded broker cannot broadcast to 134 gateways twenty times a second.
    require_program("mosquitto")
    with Running(shared / f"scenarios/{name}.toml", tmp_path, **REAL_HARDWARE) as run:
        assert_delivers(run.finish())


@pytest.mark.parametrize(
    "keys",
    [{}, {"backhaul__delay_ms": 300, "gateways__clock_error_ms": 1}],
    ids=["plain", "skewed"],
)
def test_dr6_delivers_despite_delay_and_clock_error(shared, tmp_path, keys):
    with Running(shared / "scenarios/paper-dr6.toml", tmp_path, **keys) as run:
        assert_delivers(run.finish())


def test_without_lookback_the_same_delay_loses_packets(shared, tmp_path):
    keys = {"backhaul__delay_ms": 300, "forwarding__lookback_ms": 0, "duration_s": 4}
    with Running(shared / "scenarios/paper-dr6.toml", tmp_path, **keys) as run:
        packets = run.finish()["packets"]
    assert packets["delivered"] < 0.9 * packets["decodable"] and packets["wrong"] == 0
