import json

import numpy as np
import pytest
import sigmf
from typer.testing import CliRunner

from hopweave.errors import HopweaveError
from hopweave.receiver.stream import Receiver, receive
from hopweave_lab.cli import build_app
from hopweave_sim.scenario.loading import parse_scenario
from hopweave_sim.simulation import Simulation
from hopweave_sim.waveform.band import Band
from hopweave_sim.waveform.synthesis import Synthesiser


def simulation(gateways=(), traffic=(), channel=()):
    scenario = {
        "duration_s": 2,
        "gateways": {"layout": "hex", "count": 2, "area_km2": 10, **dict(gateways)},
        "traffic": {"data_rate": "DR9", "payload_bytes": 16, "packets_per_s": 3, **dict(traffic)},
        "channel": {"model": "waveform", **dict(channel)},
    }
    return Simulation(parse_scenario(scenario))


def test_the_samples_carry_each_level_and_every_error_of_clock_and_oscillator():
    run = simulation(
        {"clock_error_ms": 40, "clock_drift_ppm": 100, "carrier_error_ppm": 5},
        {"carrier_error_ppm": 20, "drift_hz_per_s": 100},
        {"sync_word": "12ad101b"},
    )
    band, chunk = Band.of(run), next(run.chunks())
    packets, payloads = chunk.packets, run.payloads(chunk.packets)
    recordings = Synthesiser(run, band).render(0, round(run.end_s * band.sample_rate))
    for gateway, samples in enumerate(recordings):
        found = list(receive([samples], Receiver(band.sample_rate, sync_word=0x12AD101B, step_s=1)))
        found = [packet for packet in found if packet.payload in payloads]
        assert len(found) >= len(payloads) - 1 > 0
        for packet in found:
            row = payloads.index(packet.payload)
            start_us = packets.payload_start_us[row]
            start_us += run.clocks.errors_us(start_us)[gateway]
            assert packet.start_s * 1e6 == pytest.approx(start_us, abs=60)
            ppm = packets.carrier_error_ppm[row] + run.clocks.carrier_error_ppm[gateway]
            origin_hz = band.centre_hz * ppm / 1e6 - packets.grid_offset[row] * 488.28125
            origin_hz += packets.drift_hz_per_s[row] * 2 * 0.233472
            assert packet.origin_hz == pytest.approx(origin_hz, abs=4)
            power_mw = chunk.signals.power_mw[chunk.bursts.packet == row, gateway].mean()
            snr_db = 10 * np.log10(power_mw) - run.link.noise_floor_dbm + 24.1
            assert packet.snr_db == pytest.approx(snr_db, abs=2)


def test_the_samples_are_the_same_from_wherever_a_run_is_resumed():
    run = simulation()
    band = Band.of(run)
    whole = np.array([*Synthesiser(run, band).render(0, 400_000)])
    resumed = np.array([*Synthesiser(run, band, 1.5).render(375_001, 12_345)])
    np.testing.assert_allclose(resumed, whole[:, 375_001:][:, :12_345], atol=2e-3)
    assert abs(np.vdot(*whole[:, :1000])) < 0.2 * np.vdot(whole[0, :1000], whole[0, :1000]).real


@pytest.mark.parametrize(
    ("traffic", "band"),
    [
        ({}, (868_100_000, 250_000)),
        ({"channels": 3}, (868_300_000, 1_024_000)),
        ({"data_rate": "DR5"}, (903_000_000, 2_000_000)),
    ],
)
def test_the_band_covers_the_channels(traffic, band):
    assert Band.of(simulation(traffic=traffic)) == band


def test_a_sample_rate_that_is_too_low_is_refused():
    with pytest.raises(HopweaveError, match="these channels need 140,719"):
        Band.of(simulation(channel={"sample_rate": 100_000}))


def test_synth_writes_valid_sigmf_in_which_receive_finds_what_was_sent(tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
        return result.stdout.splitlines()

    changes = ["--set=duration_s=1", "--set=gateways.count=2", "--set=gateways.area_km2=1"]
    run("synth", "scenarios/waveform.toml", "--out", tmp_path, "--format", "ci16", *changes)
    recordings = sorted(tmp_path.glob("*.sigmf-meta"))
    assert len(recordings) == 2
    sigmf.fromfile(recordings[0]).validate()
    sent = {json.loads(line)["payload"] for line in (tmp_path / "sent.jsonl").open()}
    assert {json.loads(line)["payload"] for line in run("receive", *recordings, "--json")} == sent
    assert sent
