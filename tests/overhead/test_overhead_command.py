import csv
import json
import shutil
import signal
import subprocess
import sys

import pytest

from tests.support.command import HOPWEAVE, hopweave

TINY = [
    *("--set=gateways.count=2", "--set=gateways.area_km2=2", "--set=traffic.packets_per_s=20"),
    *("--set=traffic.data_rate=DR6", "--set=traffic.payload_bytes=10", "--set=channel.load_mbps=1"),
    "--duration-s=0.5",
]


def read(path):
    return json.loads(path.read_text())


def test_lean_costs_at_most_an_eighth_of_literal_which_is_the_paper_as_written(dr5, tmp_path):
    result = hopweave(
        *("overhead", dr5, "--out", tmp_path, "--axis=none", "--duration-s=3"),
        *("--policy=literal", "--policy=lean", "--set=traffic.packets_per_s=100"),
        *("--literal-messages-per-s=800", "--no-real-hardware"),
    )
    assert result.returncode == 0, result.stderr
    assert "2 runs in real time, about" in result.stderr
    assert "literal ran at" in result.stdout
    results = read(tmp_path / "overhead.json")
    rows = {row["scheme"]: row for row in results["rows"]}
    literal, lean = rows["literal"], rows["lean"]
    assert (results["version"], results["runs"]) == (1, {"planned": 2, "finished": 2})

    kinds = read(tmp_path / literal["run"] / "summary.json")["backhaul"]["by_kind"]
    for kind in ("header", "order", "fragment"):
        assert kinds[kind]["items"] == kinds[kind]["messages"] >= literal["delivered"] > 20
    assert kinds["release"]["messages"] == kinds["packet"]["messages"] == 0

    for row in (literal, lean):
        assert row["delivered"] >= 0.99 * row["decodable"]
        assert row["wrong"] == 0
    assert lean["bytes_per_delivered_packet"] <= literal["bytes_per_delivered_packet"] / 8
    assert lean["delivered"] > rows["semtech_udp"]["delivered"] > 0

    assert lean["bits_per_s_per_gateway"] == pytest.approx(8 * lean["bytes"] / 3 / 16, abs=0.1)
    measured = 8 * literal["bytes"] / 3 / 16
    scaled_up = measured * lean["sent"] / literal["sent"]
    assert literal["bits_per_s_per_gateway"] == pytest.approx(scaled_up, abs=0.1)
    with (tmp_path / "overhead.csv").open() as file:
        table = {line["scheme"]: int(line["bytes"]) for line in csv.DictReader(file)}
    assert table == {scheme: row["bytes"] for scheme, row in rows.items()}
    assert "a&amp;b.toml" in (tmp_path / "report.html").read_text()


def test_ctrl_c_leaves_a_report_of_the_runs_that_finished(dr5, tmp_path):
    (tmp_path / "load.png").write_text("of an earlier study")
    windows = [f"--window-ms={window_ms}" for window_ms in (10, 20, 30, 40)]
    command = [*HOPWEAVE, "overhead", dr5, "--out", tmp_path, "--policy=broadcast", *TINY, *windows]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as study:
        assert any(line.startswith("2/5 ") for line in study.stderr)
        study.send_signal(signal.SIGINT)
        assert "Traceback" not in study.stderr.read()
    assert study.returncode == 130
    results = read(tmp_path / "overhead.json")
    ran = [row for row in results["rows"] if row["run"]]
    assert [row["window_ms"] for row in ran[:2]] == [50, 10]
    assert results["runs"]["finished"] == len(ran) < 5
    assert all("packets were delivered" in row["warnings"] for row in ran)
    assert "Incomplete" in (tmp_path / "report.html").read_text()
    assert {plot.name for plot in tmp_path.glob("*.png")} == {"window.png", "trade.png"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts segments")
@pytest.mark.skipif(not shutil.which("mosquitto"), reason="the embedded broker has no TLS")
def test_tls_is_measured_for_the_policy_and_for_chirpstack_alike(dr5, tmp_path):
    result = hopweave("overhead", dr5, "--out", tmp_path, *TINY, "--policy=lean", "--axis=tls")
    assert result.returncode == 0, result.stderr
    rows = {(row["tls"], row["scheme"]): row for row in read(tmp_path / "overhead.json")["rows"]}
    assert (True, "semtech_udp") not in rows
    assert all(row["ip_measured"] for row in rows.values())
    for scheme in ("lean", "chirpstack_mqtt"):
        plain, secured = rows[False, scheme], rows[True, scheme]
        assert plain["bytes"] + plain["standing_bytes"] < plain["ip_bytes"]
        # Each of the two gateways has at least one handshake, with a certificate.
        assert secured["ip_bytes"] > plain["ip_bytes"] + 2 * 1000
        assert plain["megabytes_per_gateway_month"] is None
    assert "| With IP | With IP and TLS |" in (tmp_path / "tables.md").read_text()


def test_a_dry_run_lists_the_chosen_axes_and_writes_nothing(dr5, tmp_path):
    flags = ["--policy=lean", "--axis=delay", "--gateways=3", "--dry-run"]
    result = hopweave("overhead", dr5, "--out", tmp_path / "out", *TINY, *flags)
    names = [line.partition("-lean:")[0] for line in result.stdout.splitlines()[:-1]]
    assert names == ["base", "gateways-3", "delay-20", "delay-200"]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--load-factor=nan"], "--load-factor"),
        (["--axis=none", "--delay-ms=5"], "--axis none"),
        (["--rate=-1"], "--rate"),
        (["--headline", "--axis=tls"], "--headline"),
    ],
)
def test_bad_flags_get_one_line(dr5, tmp_path, flags, named):
    result = hopweave("overhead", dr5, "--out", tmp_path, *flags)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, named in line) == (1, True)
