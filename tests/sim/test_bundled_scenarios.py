from pathlib import Path

import pytest

from hopweave_lab.network.run.faults import check_faults
from hopweave_lab.network.run.fleet import RunSettings
from hopweave_lab.scoring.survey import survey
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation

ROOT = Path(__file__).parents[2]
BUNDLED = sorted((ROOT / "scenarios").glob("*.toml"))


def decodable_pooled_and_alone(simulation):
    summary = survey(simulation)[0].summary()
    return summary["packets"]["decodable"], summary["baselines"]["any_gateway"]


@pytest.mark.parametrize("path", BUNDLED, ids=lambda path: path.stem)
def test_each_is_documented_can_be_run_and_shows_a_gain_from_pooling(path, tmp_path):
    assert f"`{path.name}`" in (ROOT / "docs/reference/scenarios.md").read_text()
    simulation = Simulation(load_scenario(path))
    check_faults(simulation, RunSettings(scenario=path, out=tmp_path))
    pooled, alone = decodable_pooled_and_alone(simulation)
    assert pooled > 1.1 * alone > 0


def test_collisions_without_capture_leave_nothing_to_pool():
    scenario = load_scenario(ROOT / "scenarios/collisions.toml", ["channel.capture=false"])
    pooled, alone = decodable_pooled_and_alone(Simulation(scenario))
    assert pooled == alone > 0
