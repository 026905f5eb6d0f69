import re
from pathlib import Path

import pytest

from hopweave.errors import HopweaveError
from hopweave_sim.scenario import Scenario, load_scenario
from hopweave_sim.scenario.loading import KEYS
from hopweave_sim.simulation import Simulation


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "s.toml").write_text(text)
        return load_scenario(tmp_path / "s.toml", overrides)

    return load


def test_every_key_has_a_default(load):
    assert load("seed = 1") == Scenario()


def test_the_shared_scenarios_load_as_they_are(shared):
    sizes = {
        path.stem: len(Simulation(load_scenario(path)).gateways)
        for path in (shared / "scenarios").glob("*.toml")
    }
    assert sizes.items() >= {"collisions": 1, "paper-dr5": 16, "zurich-balloons": 134}.items()


def test_overrides_replace_the_file_and_need_no_quotes(load):
    scenario = load(
        "[channel]\nload_mbps = 4",
        "channel.load_mbps=6",
        " Channel.Noise = True",
        "traffic.data_rate=EU868/DR9",
        "output.chirpstack=868",
    )
    assert (scenario.channel.load_mbps, scenario.channel.noise) == (6, True)
    assert (scenario.traffic.data_rate, scenario.output.chirpstack) == ("EU868/DR9", "868")


def test_named_choices_ignore_case_and_stray_spaces(load):
    scenario = load(
        '[gateways]\nlayout = " HEX "\n[traffic]\ndata_rate = "eu868 / dr8"\nregion = "eu868 "\n'
        '[channel]\nmodel = "Explicit"\n[forwarding]\npolicy = " Lean"'
    )
    assert (scenario.gateways.layout, scenario.channel.model) == ("hex", "explicit")
    assert (scenario.traffic.data_rate, scenario.traffic.region) == ("EU868/DR8", "EU868")
    assert scenario.forwarding.policy == "lean"


def test_paths_are_relative_to_the_scenario(load, tmp_path):
    assert load('[gateways]\nfile = "sites.csv"').gateways.file == tmp_path / "sites.csv"


def test_one_threshold_can_depart_from_its_preset(load):
    thresholds = load('[channel]\nthresholds = "physical"\nheader_noise_db = -19').link.thresholds
    assert thresholds.header_noise_db == -19
    assert thresholds.fragment_interference_db == pytest.approx(4.08, abs=0.01)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[channel]\nlod_mbps = 1", "did you mean 'channel.load_mbps'"),
        ("[channel]\nload = 1", "did you mean 'channel.load_mbps'"),
        ("[traffic]\nload_mbps = 1", "did you mean 'channel.load_mbps'"),
        ("[gateway]\ncount = 1", "did you mean 'gateways'"),
        ("version = 2", "version must be 1"),
        ("duration_s = nan", "duration_s must"),
        ("duration_s = inf", "duration_s must"),
        ("duration_s = -1", "duration_s must"),
        ("duration_s = 1e8\n[traffic]\npackets_per_s = 1e6", "the limit is"),
        ("gateways = 3", "gateways must be a table"),
        ("[gateways]\ncount = 1000000000", "gateways.count must"),
        ("[gateways]\ncount = 1.5", "gateways.count must"),
        ("[gateways]\ncount = true", "gateways.count"),
        ("[gateways]\nfile = 3", "gateways.file"),
        ('[gateways]\nlayout = "grid"', "'poisson' or 'hex'"),
        ('[traffic]\ndata_rate = "DR0"', "not an LR-FHSS data rate"),
        ('[traffic]\nregion = "EU868"', "but the data_rate is US915/DR5"),
        ("[traffic]\npayload_bytes = 64", "carries at most 63"),
        ("[channel]\npath_loss_exponent = 2", "greater than 2"),
    ],
)
def test_a_bad_scenario_gets_one_line_that_names_the_file(load, text, said):
    with pytest.raises(HopweaveError, match=rf"\A.*s\.toml(, line \d)?: .*{re.escape(said)}.*\Z"):
        load(text)


def test_an_error_points_to_its_line_or_to_the_override(load):
    with pytest.raises(HopweaveError, match=r"line 3: gateways\.count must"):
        load("seed = 1\n[gateways]\ncount = 0")
    with pytest.raises(HopweaveError, match=r"^--set: gateways\.count must"):
        load("[gateways]\ncount = 4", "gateways.count=0")


@pytest.mark.parametrize(
    ("override", "said"),
    [("seed", "KEY=VALUE"), ("sed=1", "did you mean 'seed'"), ("seed=x", "seed must")],
)
def test_a_bad_override_is_explained(load, override, said):
    with pytest.raises(HopweaveError, match=said):
        load("seed = 1", override)


def test_every_key_is_documented_under_its_own_table():
    page = (Path(__file__).parents[2] / "docs/reference/scenarios.md").read_text()
    parts = {part.partition("\n")[0].strip("`[]"): part for part in page.split("\n## ")}
    missing = [
        key
        for key in KEYS.keys() - parts.keys()
        for table, _, name in [key.rpartition(".")]
        if f"`{name}`" not in parts[table or "Top level"]
    ]
    assert missing == []
