import csv
import json

import pytest
import typer
from typer.testing import CliRunner

from hopweave.errors import HopweaveError
from hopweave_lab.commands import sweep
from tests.support.command import hopweave


def run(out, *arguments):
    app = typer.Typer()
    app.command()(sweep.sweep)
    words = map(str, ["--out", out, "--packets", 2000, *arguments])
    return CliRunner().invoke(app, list(words), catch_exceptions=False).stdout


def summary_in(folder):
    return json.loads((folder / "sweep.json").read_text())


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "town.toml"
    path.write_text('[gateways]\nlayout = "hex"\ncount = 12\n')
    return path


def test_a_sweep_writes_its_numbers_and_three_figures(tmp_path):
    result = hopweave("sweep", "--data-rate", "DR6", "--packets", 5000, "--out", tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    summary = summary_in(tmp_path)
    assert summary["version"] == 1
    assert summary["capacity_mbps"] == pytest.approx(
        {"pooled": 3.34, "decoded": 3.2, "any_gateway": 1.48, "nearest": 1.36}, rel=0.06
    )
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["success"]) for row in rows] == [p["success"] for p in summary["points"]]
    for row in rows:
        if row["outcome"] != "decoded":
            assert float(row["success"]) == pytest.approx(float(row["closed_form"]), abs=0.025)
    for name in ("success", "header-payload", "goodput"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 3


def test_without_a_data_rate_both_of_the_papers_are_swept(tmp_path):
    run(tmp_path, "--redraw-gateways", "--load-mbps", 4, "--load-mbps", 2)
    for name, paper_mbps in (("US915-DR5", 7.98), ("US915-DR6", 4.23)):
        summary = summary_in(tmp_path / name)
        assert summary["closed_form_capacity_mbps"]["pooled"] == pytest.approx(paper_mbps, rel=0.01)
        assert {point["load_mbps"] for point in summary["points"]} == {2, 4}


def test_options_override_a_scenario_whose_honeycomb_beats_poisson_layouts(tmp_path, scenario):
    run(tmp_path, scenario, "--data-rate", "DR6", "--payload-bytes", 133, "--seed", 7)
    summary = summary_in(tmp_path)
    assert (summary["layout"], summary["gateways"], summary["seed"]) == ("scenario", 12, 7)
    assert summary["parameters"]["fragments"] == 34
    assert summary["capacity_mbps"]["pooled"] > 1.2 * 3.34


def test_a_layout_too_sparse_to_reach_the_target_says_so(tmp_path, scenario):
    text = run(tmp_path, scenario, "--set", "channel.noise=true", "--set", "gateways.area_km2=1e7")
    assert "out of range" in text
    assert summary_in(tmp_path)["capacity_mbps"]["pooled"] == 0


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--packets", 5], "100 to 10,000,000 packets"),
        (["--seed", -1], "zero or more"),
        (["--load-mbps", "nan"], "above zero"),
        (["--target", 1], "target success"),
        (["--set", "seed=2"], "none was given"),
        (["town.toml", "--redraw-gateways"], "stay put"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, complaint):
    with pytest.raises(HopweaveError, match=complaint):
        run(tmp_path / "out", *arguments)
    assert not (tmp_path / "out").exists()


def test_soft_adds_two_capacities_and_their_curves(tmp_path):
    shown = run(tmp_path, "--data-rate", "DR6", "--payload-bytes", 20, "--soft-packets", 100)
    summary = summary_in(tmp_path)
    found = summary["capacity_mbps"]
    assert found["soft_pooled"] > 1.5 * found["soft_any_gateway"] > 1.5 * found["any_gateway"]
    assert {"soft_pooled", "soft_any_gateway"} < {point["outcome"] for point in summary["points"]}
    assert summary["soft_packets"] == 100 and "Soft, pooled" in shown
