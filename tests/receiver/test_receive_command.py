import json
import subprocess

import numpy as np
import pytest
from typer.testing import CliRunner

from hopweave.receiver.iq.formats import CI16, CU8
from hopweave_lab.cli import build_app
from tests.receiver.signals import RATE, in_noise, noise, packet_of, plain_waveform
from tests.support.command import HOPWEAVE


def heard(payload=b"first", **options):
    return 0.05 * in_noise(plain_waveform(packet_of(payload), **options), 20)


@pytest.fixture
def receive(tmp_path):
    def run(data, *flags, name="air.cf32"):
        (tmp_path / name).write_bytes(bytes(data))
        arguments = ["receive", tmp_path / name, "--sample-rate", RATE, *flags]
        return CliRunner().invoke(build_app(), list(map(str, arguments)))

    return run


def test_the_real_recording_says_hello_world(shared):
    arguments = [str(shared / "data/sx1262-hello-world.wav"), "--sync-word", "12AD101B"]
    assert '"hello world"' in CliRunner().invoke(build_app(), ["receive", *arguments]).stdout


def test_samples_are_read_from_a_pipe():
    flags = ["--sample-rate", str(RATE), "--format", "cu8", "--center-hz", "868.1e6", "--json"]
    samples = CU8.encode(heard(offset_hz=3000))
    result = subprocess.run([*HOPWEAVE, "receive", "-", *flags], input=samples, capture_output=True)
    packet = json.loads(result.stdout)
    assert packet["frequency_hz"] == pytest.approx(868_103_000, abs=3)
    assert packet["time_s"] == pytest.approx(0.1, abs=1e-3)
    fields = "payload", "coding_rate", "width_slots", "grid_step", "hop_id", "header_count"
    assert [packet[field] for field in fields] == [b"first".hex(), "1/3", 80, 8, 7, 3]


def test_a_truncated_file_gives_the_packets_before_the_cut(receive, caplog):
    data = np.concatenate([heard(), heard(b"second")]).tobytes()
    result = receive(data[: len(data) * 3 // 4 | 1], "--json")
    assert (result.exit_code, json.loads(result.stdout)["payload"]) == (0, b"first".hex())
    assert "cut short" in caplog.text


def test_a_file_that_is_missing_does_not_stop_the_others(receive):
    result = receive(heard().tobytes(), "missing.cf32")
    assert result.exit_code == 1 and '"first"' in result.stdout and "missing.cf32" in result.stderr


def test_the_plot_is_drawn(receive, tmp_path):
    assert receive(heard().tobytes(), "--plot", tmp_path / "air.png").exit_code == 0
    assert (tmp_path / "air.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("make", "name", "said"),
    [
        (lambda: heard(sync_word=0x6B1D93A4).tobytes(), "a.cf32", "--sync-word 6B1D93A4"),
        (lambda: heard().conj().tobytes(), "a.cf32", "I and Q are swapped"),
        (lambda: CI16.encode(noise(60_000)), "a.ci16", "clipped"),
        (lambda: CU8.encode(heard()), "a.cf32", "--format cu8"),
        (lambda: heard().tobytes(), "a.cu8", "--format cf32"),
        (lambda: np.repeat(heard(), 2).tobytes(), "a.cf32", "sample rate may not be"),
        (lambda: heard()[:50_000].tobytes(), "a.cf32", "Headers were decoded"),
        (lambda: noise(100_000).tobytes(), "a.cf32", "No burst stands out"),
        (lambda: bytes(200_000), "a.cf32", "Every sample is zero"),
        (bytes, "a.cf32", "no samples"),
    ],
)
def test_with_no_packet_it_says_what_it_saw(receive, make, name, said):
    result = receive(make(), name=name)
    assert (result.exit_code, result.stdout) == (0, "")
    assert said in result.stderr
