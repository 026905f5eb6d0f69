"""A gateway is a small computer."""

import json
import subprocess
import sys

import pytest

_START = """
import json, sys
from hopweave.service import lifecycle
lifecycle.run_service = lambda *_, **__: print(json.dumps(list(sys.modules)))
from hopweave_lab.cli import main
main()
"""


@pytest.mark.parametrize(("policy", "decodes"), [("broadcast", False), ("lean", True)])
def test_it_loads_no_library_and_no_decoder_that_it_will_not_use(monkeypatch, policy, decodes):
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    flags = ["--eui", "0" * 15 + "1", "--radio", "127.0.0.1:9", "--policy", policy]
    # The first start may have to compile, which takes more of Numba.
    for _ in range(2):
        command = [sys.executable, "-c", _START, "gateway", *flags]
        *kernels, modules = subprocess.check_output(command, text=True).splitlines()
    unused = ("scipy", "yaml", "redis", "rich", "hopweave.receiver", "hopweave_lab.commands")
    assert not [name for name in json.loads(modules) if name.startswith(unused)]
    assert any("tracker._match" in line for line in kernels)
    assert any("erasures._solve" in line for line in kernels) == decodes
