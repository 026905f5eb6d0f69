"""Install this checkout and one of its extras, and show how far that is. `make` runs it.

Usage: python deploy/install_checkout.py EXTRA [CONSTRAINTS]

Most kernels need only a gateway's libraries, so they compile while pip installs the rest.
"""

import itertools
import os
import subprocess
import sys
import sysconfig
import time
import tomllib
from pathlib import Path

# SciPy may be half installed by then, and Numba imports it if it can.
COMPILE = """
import sys
sys.modules["scipy"] = None
from hopweave.policy import Policy
from hopweave_gateway.service import compile_kernels
compile_kernels(Policy.LEAN)
"""
SHOWN = ("Collecting", "Installing")

began_s, steps = time.monotonic(), itertools.count(1)
extra, *constraints = sys.argv[1:]


def announce(step: str) -> None:
    print(f"[{next(steps)}/4, {time.monotonic() - began_s:3.0f} s] {step}", flush=True)


def pip_install(*wanted: str) -> None:
    """A wheel is preferred to any newer release that would have to be built."""
    command = [sys.executable, "-m", "pip", "install", "--disable-pip-version-check"]
    command += ["--prefer-binary", "--no-compile", *(f"-c{path}" for path in constraints), *wanted]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as pip:
        for line in pip.stdout or ():
            if line.startswith(SHOWN) and sys.stdout.isatty():
                print(f"\033[K  {line.split(' (from')[0].strip()[:70]}", end="\r", flush=True)
    print("\033[K" * sys.stdout.isatty(), end="")
    if pip.returncode:
        sys.exit(pip.returncode)


announce("Installing a gateway's libraries")
needed = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
pip_install(*needed)

announce(f"Installing the other libraries of hopweave[{extra}], while the kernels compile")
environment = os.environ | {"PYTHONPATH": "core:services/gateway"}
with subprocess.Popen([sys.executable, "-c", COMPILE], env=environment):
    pip_install("-e", f".[{extra}]")
    announce("Compiling bytecode")
    # A demo imports a small part of its libraries, and Python keeps that unless it is told not to.
    whole = extra != "lab" or sys.dont_write_bytecode
    folders = ["core", "services", "lab", *[sysconfig.get_path("purelib")] * whole]
    subprocess.run([sys.executable, "-m", "compileall", "-qq", "-j0", "-x", "/tests/", *folders])
    announce("Compiling the rest of the kernels")
if extra in ("test", "dev"):
    # Otherwise several tests at once would each compile the rest.
    subprocess.run([sys.executable, "deploy/compile_kernels.py"], check=True)
print(f"Installed in {time.monotonic() - began_s:.0f} s.")
