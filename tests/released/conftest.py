"""The first release, from this repository's history, on the present environment's libraries."""

import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

COMMIT = "d0c26cf"
ROOT = Path(__file__).parents[2]

_MAIN = "from hopweave_lab.cli import main; main()"
_COMPILE = """
from hopweave.policy import Policy
import hopweave_controller.service, hopweave_gateway.service
hopweave_controller.service.compile_kernels()
hopweave_gateway.service.compile_kernels(Policy.LEAN)
"""


@pytest.fixture(scope="session")
def released():
    """The words that start its `hopweave` command. It stays in build/, with its compiled code."""
    folder = ROOT / "build" / f"released-{COMMIT}"
    if not folder.is_dir():
        _install(folder)
        # Otherwise each of several processes would compile the same kernels.
        subprocess.run(_python(folder, _COMPILE), check=True)
    return _python(folder, _MAIN)


def _python(folder, code):
    return [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(folder)!r})\n{code}"]


def _install(folder):
    git = ["git", "-C", ROOT]
    if not shutil.which("git"):
        pytest.skip("git is not on the PATH")
    if subprocess.run([*git, "cat-file", "-e", COMMIT], capture_output=True).returncode:
        pytest.skip(f"this checkout does not have commit {COMMIT}")
    archive = subprocess.run([*git, "archive", COMMIT], capture_output=True, check=True).stdout
    folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        source, site = Path(scratch, "source"), Path(scratch, "site")
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            for member in filter(tarfile.TarInfo.isfile, files):
                (source / member.name).parent.mkdir(parents=True, exist_ok=True)
                (source / member.name).write_bytes(files.extractfile(member).read())
        project = tomllib.loads((source / "pyproject.toml").read_text())
        site.mkdir()
        for package in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
            shutil.move(source / package, site)
        # Another worker may have been first.
        with suppress(OSError):
            site.rename(folder)
