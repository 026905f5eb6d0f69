"""What runs on Windows, tried here by taking away what Windows lacks."""

import subprocess
import sys
from pathlib import Path

import pytest

SCENARIO = Path(__file__).parents[1] / "scenarios/town.toml"

# The standard library and others' packages guard their own imports, so only Hopweave's are refused.
AS_ON_WINDOWS = """
import builtins, platform, signal

POSIX_ONLY = {"pwd", "grp", "fcntl", "termios", "tty", "pty", "resource", "posix", "syslog"}
real_import = builtins.__import__

def guarded(name, importer=None, *rest, **options):
    if name in POSIX_ONLY and (importer or {}).get("__name__", "").startswith("hopweave"):
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    return real_import(name, importer, *rest, **options)

builtins.__import__ = guarded
import numba  # It must see the real system.
del signal.SIGHUP, signal.SIGKILL
platform.system = lambda: "Windows"

from hopweave_lab.cli import main
main()
"""


def on_windows(folder, *arguments, stdin=""):
    command = [sys.executable, "-c", AS_ON_WINDOWS, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, cwd=folder)


@pytest.mark.parametrize(
    ("arguments", "stdin", "said"),
    [
        (["simulate", SCENARIO, "--out", "out"], "", "Any one gateway alone"),
        (["model"], "", "Capacity"),
        (["inspect", SCENARIO], "", "EU868"),
        (["encode"], '{"payload": "c0", "data_rate": "DR8", "hop_id": 7}', "bursts"),
        (["decode"], '{"coding_rate": "2/3", "payload_length": 1, "fragments": [null]}', "payload"),
    ],
    ids=["simulate", "model", "inspect", "encode", "decode"],
)
def test_a_command_that_needs_no_server_needs_nothing_of_posix(tmp_path, arguments, stdin, said):
    result = on_windows(tmp_path, *arguments, stdin=stdin)
    assert result.returncode == 0, result.stderr
    assert said in result.stdout


@pytest.mark.parametrize("command", ["demo", "controller"])
def test_the_others_point_to_wsl_or_docker(tmp_path, command):
    result = on_windows(tmp_path, command)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "WSL or in Docker" in line
