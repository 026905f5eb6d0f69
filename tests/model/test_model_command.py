import json

import pytest
import typer
from typer.testing import CliRunner

from hopweave.errors import HopweaveError
from hopweave_lab.commands import model
from tests.support.command import hopweave


def run(*arguments):
    app = typer.Typer()
    app.command()(model.model)
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_json_has_the_documented_keys():
    summary = json.loads(hopweave("model", "--data-rate", "US915/DR5", "--json").stdout)
    assert summary["version"] == 1
    assert summary["capacity_mbps"] == pytest.approx(
        {"pooled": 7.98, "pooled_fixed_layout": 5.37, "any_gateway": 3.67, "nearest": 3.43},
        rel=0.01,
    )
    assert summary["peak_goodput_mbps"]["pooled"] == pytest.approx(1.61, rel=0.01)


def test_a_data_rate_may_leave_out_its_region():
    assert run("--data-rate", "DR6", "--json") == run("--data-rate", "US915/DR6", "--json")


def test_physical_thresholds_cut_capacity_about_24_times():
    paper, physical = (
        json.loads(run("--thresholds", preset, "--json"))["capacity_mbps"]["pooled"]
        for preset in ("paper", "physical")
    )
    assert paper / physical == pytest.approx(256 ** (2 / 3.5))


def test_a_threshold_of_zero_overrides_the_preset():
    parameters = json.loads(run("--header-threshold-db", "0", "--json"))["parameters"]
    assert (parameters["header_threshold_db"], parameters["fragment_threshold_db"]) == (0, -20)


def test_tables_show_capacity_and_each_load_asked_for():
    text = run("--load-mbps", "4")
    assert "7.98" in text
    assert "0.901" in text


@pytest.mark.parametrize(
    ("option", "value", "complaint"),
    [
        ("--data-rate", "DR3", "not an LR-FHSS data rate"),
        ("--payload-bytes", "0", "1 to 255 bytes"),
        ("--path-loss-exponent", "2", "above 2"),
        ("--header-threshold-db", "nan", "within ±50 dB"),
        ("--thresholds", "real", "paper or physical"),
        ("--target", "80", "target success"),
        ("--load-mbps", "-1", "zero or more"),
    ],
)
def test_bad_input_says_what_is_allowed(option, value, complaint):
    with pytest.raises(HopweaveError, match=complaint):
        run(option, value)
