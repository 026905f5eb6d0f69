"""The tests' side of `server.py`."""

import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from hopweave_lab.harness.processes import Process
from tests.support.preload.sitecustomize import interpreter_settings

HERE = Path(__file__).parent


@contextmanager
def preloading():
    """From here on, the `hopweave` processes that this one's descendants start are forks."""
    with tempfile.TemporaryDirectory(prefix="hopweave-") as name:
        folder = Path(name)
        command = [sys.executable, HERE / "server.py", folder]
        with Process("preload", command, folder, ready=(folder / "socket").exists):
            paths = filter(None, [str(HERE), os.environ.get("PYTHONPATH")])
            os.environ.update(PYTHONPATH=os.pathsep.join(paths), PRELOAD_FOLDER=name)
            os.environ["PRELOAD_FOR"] = interpreter_settings(os.environ)
            yield


def working_pid(pid):
    """The process that does the work of this one: its fork, or itself."""
    record = Path(os.environ.get("PRELOAD_FOLDER", HERE), str(pid))
    return int(record.read_text()) if record.exists() else pid
