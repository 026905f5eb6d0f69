"""What runs on Windows, tried here by taking away what Windows lacks."""

import json
import subprocess
import sys
from pathlib import Path

SCENARIO = str(Path(__file__).parents[1] / "scenarios/town.toml")
RECORD = {"payload": "c0", "data_rate": "DR9", "hop_id": 7}
RECORD |= {"coding_rate": "2/3", "payload_length": 1, "fragments": [None]}

# The standard library and others' packages guard their own imports, so only Hopweave's are refused.
AS_ON_WINDOWS = """
import builtins, json, os, platform, signal, sys
import numba, aiomqtt, prometheus_client, redis  # They must see the real system.

POSIX_ONLY = {"pwd", "grp", "fcntl", "termios", "tty", "pty", "resource", "posix", "syslog"}
real_import = builtins.__import__

def guarded(name, globals=None, *rest, **options):
    if name in POSIX_ONLY and (globals or {}).get("__name__", "").startswith("hopweave"):
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    return real_import(name, globals, *rest, **options)

builtins.__import__ = guarded
del signal.SIGHUP, signal.SIGKILL
platform.system = lambda: "Windows"

from hopweave_lab.cli import main

endings = {}
for words in json.loads(sys.argv[1]):
    sys.argv[1:] = words
    os.lseek(0, 0, 0)
    try:
        main()
    except SystemExit as end:
        endings[words[0]] = end.code
print(json.dumps(endings))
"""


def test_commands_without_servers_need_nothing_of_posix_and_the_others_point_to_wsl(tmp_path):
    portable = [["simulate", SCENARIO, "--out=out"], ["inspect", SCENARIO]]
    portable += [["model"], ["encode"], ["decode"]]
    (tmp_path / "input").write_text(json.dumps(RECORD))
    command = [
        sys.executable,
        "-c",
        AS_ON_WINDOWS,
        json.dumps([*portable, ["demo"], ["controller"]]),
    ]
    with (tmp_path / "input").open() as stdin:
        result = subprocess.run(command, stdin=stdin, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    refusal = "hopweave: on Windows, run this command in WSL or in Docker"
    expected = {words[0]: 0 for words in portable} | {"demo": refusal, "controller": refusal}
    assert json.loads(result.stdout.splitlines()[-1]) == expected
    assert all(said in result.stdout for said in ("Any one gateway alone", "Capacity", "bursts"))
