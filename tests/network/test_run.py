import json
import os
import shutil
import signal
import socket
from pathlib import Path

import psutil
import pytest

from hopweave_lab.harness.processes import free_port
from hopweave_lab.harness.servers import broker_server, warn_if_too_slow
from hopweave_lab.network.compose.certificates import Authority
from tests.support.command import hopweave
from tests.support.network import Running, assert_delivers
from tests.support.requirements import require_program
from tests.support.waiting import wait_until

SMALL = Path(__file__).with_name("small.toml")


@pytest.mark.parametrize("load_mbps", [2, 4, 6])
def test_a_run_agrees_with_simulate_along_the_curve(tmp_path, load_mbps):
    settings = "--set", f"channel.load_mbps={load_mbps}", "--set", "duration_s=3"
    with Running(SMALL, tmp_path / "run", *settings) as run:
        summary = run.finish()
    assert hopweave("simulate", SMALL, "--out", tmp_path, *settings).returncode == 0
    simulated = json.loads((tmp_path / "summary.json").read_text())
    assert simulated["baselines"] == summary["baselines"]
    assert simulated["packets"].items() <= summary["packets"].items()
    assert_delivers(summary)

    sent = run.lines("sent.jsonl")
    assert run.payloads() == {packet["payload"] for packet in sent if packet["decodable"]}
    assert sum(summary["gave_up"].values()) == len(run.lines("losses.jsonl"))
    assert len(run.lines("losses.jsonl")) == sum(
        p["header_heard"] and not p["decodable"] for p in sent
    )
    assert "Any one gateway alone" in run.output and "Pooled: delivered" in run.output
    assert "<svg" in (run.out / "report.html").read_text()


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux lets a server share a reserved port")
def test_a_free_port_is_kept_for_its_server():
    address = "127.0.0.1", free_port()
    with socket.socket() as stranger, pytest.raises(OSError, match="in use"):
        stranger.bind(address)
    with socket.create_server(address), socket.create_connection(address) as client:
        assert client.getpeername() == address


def test_a_run_needs_no_server_on_the_path(tmp_path):
    with Running(SMALL, tmp_path, env=os.environ | {"PATH": ""}, duration_s=3) as run:
        run.wait_for_uplinks(1)
        commands = " ".join(word for child in run.children() for word in child.cmdline())
        assert "embedded_broker" in commands and "valkey" in commands
        assert_delivers(run.finish())


def test_a_network_too_large_for_the_embedded_broker_gets_advice(monkeypatch, caplog):
    monkeypatch.setenv("PATH", "")
    for gateways, window_ms in ((16, 50), (134, 50), (134, 250)):
        warn_if_too_slow(gateways, window_ms)
    (warning,) = caplog.messages
    assert "134 gateways" in warning and "install Mosquitto" in warning


def test_a_run_uses_a_broker_that_wants_tls_and_a_certificate(tmp_path):
    require_program("mosquitto")
    authority, client = Authority(tmp_path), tmp_path / "client"
    client.mkdir()
    authority.issue("broker", tmp_path, server=True)
    authority.issue("lab", client, server=False)
    files = {"cafile": "ca.crt", "certfile": "tls.crt", "keyfile": "tls.key"}
    settings = [f"{key} {tmp_path / name}" for key, name in files.items()]
    settings += ["require_certificate true", "use_identity_as_username true"]
    with broker_server(tmp_path, settings) as broker:
        flags = (
            f"--broker=mqtts://127.0.0.1:{broker.port}",
            f"--ca-file={tmp_path / 'ca.crt'}",
            f"--cert-file={client / 'tls.crt'}",
            f"--key-file={client / 'tls.key'}",
        )
        with Running(SMALL, tmp_path / "out", *flags, duration_s=2) as run:
            assert_delivers(run.finish())


def test_the_explicit_channel_works_under_run(tmp_path):
    keys = {"channel__model": "explicit", "channel__thresholds": "physical", "duration_s": 3}
    with Running(
        SMALL, tmp_path, traffic__data_rate="DR9", traffic__packets_per_s=200, **keys
    ) as run:
        assert_delivers(run.finish())


def test_soft_bits_carry_packets_through_bit_errors(tmp_path):
    keys = {"channel__soft_bits": "true", "channel__bit_error_rate": 0.03, "duration_s": 3}
    with Running(SMALL, tmp_path, traffic__data_rate="DR5", channel__load_mbps=1, **keys) as run:
        packets = run.finish()["packets"]
    assert packets["delivered"] > 0.9 * packets["sent"] and packets["wrong"] == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "SIGKILL"])
def test_an_interrupted_run_leaves_no_process_behind(tmp_path, number):
    if number == signal.SIGKILL and not psutil.LINUX:
        pytest.skip("only Linux can tie a child to its parent's life")
    with Running(
        SMALL, tmp_path, env=os.environ | {"TMPDIR": str(tmp_path)}, duration_s=600
    ) as run:
        run.wait_for_uplinks(1)
        children = run.children()
        assert len(children) == 5
        run.process.send_signal(number)
        assert run.process.wait(60) != 0
        assert "Traceback" not in run.process.stdout.read()

    def is_gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(is_gone, children)), 10)
    assert run.lines("uplinks.jsonl")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--set=trafic.packets_per_s=1"], "did you mean 'traffic.packets_per_s'"),
        (["--broker=mqtt://user:hunter2@127.0.0.1:{port}"], "cannot use the broker"),
        (["--redis=redis://:hunter2@127.0.0.1:{port}"], "cannot use Redis"),
        (["--broker=http://127.0.0.1:{port}"], "must be mqtt://"),
        (["--prefix=a/#"], "is not a prefix"),
        (['--set=faults=[{{kind="cut", at_s=1, gateway=6}}]'], "numbered 0 to 5"),
    ],
)
def test_bad_input_gets_one_line_and_keeps_earlier_results(tmp_path, flags, cause):
    shutil.copy(SMALL, tmp_path / "summary.json")
    result = hopweave("run", SMALL, "--out", tmp_path, *(f.format(port=free_port()) for f in flags))
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and cause in line and "hunter2" not in line
    assert (tmp_path / "summary.json").read_text() == SMALL.read_text()
