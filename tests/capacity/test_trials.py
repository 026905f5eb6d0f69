from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hopweave.phy.erasures import recoverable
from hopweave_lab import model
from hopweave_lab.scoring.survey import survey
from hopweave_lab.studies.capacity import estimates
from hopweave_lab.studies.capacity.experiment import Experiment
from hopweave_lab.studies.capacity.trials import decoding_limit_mbps, run_trials
from hopweave_sim.scenario import load_scenario, parse_scenario
from hopweave_sim.simulation import Simulation


def on_the_plane(rate, packets, seed=1, redraw_gateways=False, **parameters):
    network = model.Network.of(rate, **parameters)
    return Experiment.on_the_plane(
        network, packets=packets, seed=seed, redraw_gateways=redraw_gateways
    )


@cache
def limits_of(rate):
    return run_trials(on_the_plane(rate, 50_000))


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("DR5", {"pooled": 5.37, "any_gateway": 3.67, "nearest": 3.43}),
        ("DR6", {"pooled": 3.34, "any_gateway": 1.48, "nearest": 1.36}),
    ],
)
def test_capacities_are_within_3_percent_of_the_fixed_layout_reference(rate, expected):
    for outcome, capacity_mbps in expected.items():
        found = estimates.capacity_mbps(limits_of(rate)[outcome], 0.8)
        # The whole interval, so that this is no lucky seed.
        assert list(found) == pytest.approx([capacity_mbps] * 3, rel=0.03)


@pytest.mark.parametrize("rate", ["DR5", "DR6"])
def test_the_real_code_keeps_95_percent_of_the_capacity(rate):
    pooled, decoded = (
        estimates.capacity_mbps(limits_of(rate)[outcome], 0.8).value
        for outcome in ("pooled", "decoded")
    )
    assert 0.95 * pooled <= decoded < pooled


@pytest.mark.parametrize("rate", ["DR5", "DR6"])
def test_no_packet_does_better_with_less_cooperation(rate):
    limits = limits_of(rate)
    assert np.all(limits["nearest"] <= limits["any_gateway"])
    assert np.all(limits["any_gateway"] <= limits["pooled"])
    assert np.all(limits["decoded"] <= limits["pooled"])


@pytest.mark.parametrize("rate", ["DR5", "DR6"])
def test_redrawn_gateways_give_the_papers_closed_form(rate):
    experiment = on_the_plane(rate, 20_000, redraw_gateways=True)
    limits, loads = run_trials(experiment), np.arange(1, 20)
    expected = model.success(experiment.network, "pooled", loads)
    for outcome, shares in zip(("header", "payload", "pooled"), expected, strict=True):
        assert (limits[outcome][:, None] > loads).mean(axis=0) == pytest.approx(shares, abs=0.01)


def test_sweep_and_model_agree_far_from_the_papers_parameters():
    experiment = on_the_plane(
        "DR9", 30_000, payload_bytes=20, path_loss_exponent=2.7, header_threshold_db=3
    )
    limits = run_trials(experiment)
    for outcome, reception in [
        ("pooled", "pooled_fixed_layout"),
        ("any_gateway", "any_gateway"),
        ("nearest", "nearest"),
    ]:
        load_mbps = model.capacity_mbps(experiment.network, reception, target=0.6)
        assert estimates.success(limits[outcome], load_mbps).value == pytest.approx(0.6, abs=0.01)


def test_the_decoding_limit_is_the_decoders_verdict_at_every_load():
    code = on_the_plane("DR6", 100).code
    fragment_limits = np.random.default_rng(1).random((500, code.fragment_count))
    limits = decoding_limit_mbps(code, fragment_limits)
    for load_mbps in (0.1, 0.25, 0.3, 0.35):
        assert np.array_equal(limits > load_mbps, recoverable(code, fragment_limits > load_mbps))


def test_a_noisy_scenario_gives_what_the_simulator_gives_at_its_load():
    scenario = parse_scenario(
        {
            "duration_s": 20,
            "gateways": {"count": 6, "area_km2": 400},
            "traffic": {"packets_per_s": 500},
            "channel": {"load_mbps": 2, "noise": True},
        }
    )
    tally, _ = survey(Simulation(scenario), lambda now_s: None)
    packets = tally.summary()["packets"]
    experiment = Experiment.in_scenario(scenario, packets=30_000)
    swept = estimates.success(run_trials(experiment)["pooled"], 2).value
    assert swept == pytest.approx(packets["threshold_reached"] / packets["sent"], abs=0.02)

    quiet = replace(experiment, link=replace(experiment.link, noise=False))
    assert estimates.success(run_trials(quiet)["pooled"], 2).value > swept + 0.1


def test_the_seed_decides_the_result():
    first, again, other = (run_trials(on_the_plane("DR5", 500, seed)) for seed in (3, 3, 4))
    assert np.array_equal(first["decoded"], again["decoded"])
    assert not np.array_equal(first["decoded"], other["decoded"])


def test_progress_counts_every_packet():
    batches = []
    limits = run_trials(on_the_plane("DR5", 1001), batches.append)
    assert len(limits["pooled"]) == 1001 and batches == sorted(batches) and batches[-1] == 1
    assert len(batches) > 1


def test_a_replayed_log_is_swept_at_a_data_rate_of_its_region(shared):
    scenario = load_scenario(shared / "scenarios" / "zurich-balloons.toml")
    experiment = Experiment.in_scenario(scenario, packets=100)
    assert (experiment.data_rate.name, experiment.geometry.gateways) == ("EU868/DR8", 134)
