import shutil
from pathlib import Path

import pytest
import yaml

from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation
from tests.support.command import hopweave

SCENARIOS = Path(__file__).parents[2] / "scenarios"


def test_a_scenario_and_its_files_move_into_the_lab(tmp_path):
    source, out = shutil.copytree(SCENARIOS, tmp_path / "source"), tmp_path / "lab"
    settings = ["forwarding.policy=lean", "forwarding.controllers=3", "output.chirpstack=eu868"]
    settings.append("output.chirpstack_broker=mqtt://me:hunter$2@127.0.0.1:1")
    euis = Simulation(load_scenario(source / "town.toml")).gateways.euis
    result = hopweave(
        "compose", source / "town.toml", "--out", out, *(f"--set={s}" for s in settings)
    )
    assert result.returncode == 0, result.stderr
    shutil.rmtree(source)

    text = (out / "compose.yaml").read_text()
    services = yaml.safe_load(text)["services"]
    gateways = [s["environment"] for name, s in services.items() if name.startswith("gateway")]
    assert [int(gateway["HOPWEAVE_EUI"], 16) for gateway in gateways] == euis
    assert {gateway["HOPWEAVE_POLICY"] for gateway in gateways} == {"lean"}
    assert sum(name.startswith("controller") for name in services) == 3
    given_truth = [name for name, s in services.items() if "/scenario" in str(s["volumes"])]
    assert given_truth == ["device-sim", "scorer"]
    overrides = [word.removeprefix("--set=") for word in services["device-sim"]["command"][3:]]
    assert (
        Simulation(load_scenario(out / "scenario/scenario.toml", overrides)).gateways.euis == euis
    )
    assert "hunter" not in text + result.stdout
    assert "me:hunter%242@" in (out / "credentials/controller/env").read_text()
    assert (out / "credentials").stat().st_mode & 0o077 == 0


def test_writing_a_lab_again_keeps_what_clients_hold(tmp_path):
    def written():
        assert hopweave("compose", SCENARIOS / "lab.toml", "--out", tmp_path).returncode == 0
        return [(tmp_path / "credentials" / name).read_text() for name in ("ca.crt", "client.sh")]

    assert written() == written()


@pytest.mark.parametrize("name", ["compose.yaml", ".env"])
def test_another_projects_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = hopweave("compose", SCENARIOS / "lab.toml", "--out", tmp_path)
    assert result.returncode == 1 and "not a lab's" in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
