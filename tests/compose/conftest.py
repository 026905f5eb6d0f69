import json
import shutil
import subprocess
from pathlib import Path

import pytest

from hopweave_lab.harness.processes import free_port
from tests.support.requirements import require

ROOT = Path(__file__).parents[2]
SCENARIO = """
seed = 3
duration_s = 24
gateways = { count = 4, area_km2 = 4 }
traffic = { data_rate = "US915/DR6", payload_bytes = 40, packets_per_s = 12 }
channel = { load_mbps = 3 }
"""


def succeeds(*command):
    return subprocess.run(command, capture_output=True).returncode == 0


def output_of(*command):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


class Lab:
    """Driven through the same make targets that users have."""

    def __init__(self, folder):
        self.folder = folder / "lab"
        self.credentials = self.folder / "credentials"
        self.scenario = folder / "small.toml"
        self.scenario.write_text(SCENARIO)
        self.ports = {name: free_port() for name in ("broker", "gateway", "dashboard")}

    def make(self, target):
        flags = " ".join(f"--{name}-port={port}" for name, port in self.ports.items())
        settings = f"SCENARIO={self.scenario}", f"LAB={self.folder}", f"LAB_FLAGS={flags}"
        return output_of("make", "-C", ROOT, target, *settings)

    def containers(self):
        """What `docker inspect` says, by the name of the service."""
        project = (self.folder / ".env").read_text().strip().partition("=")[2]
        ids = output_of(
            "docker", "ps", "-aq", f"--filter=label=com.docker.compose.project={project}"
        )
        found = json.loads(output_of("docker", "inspect", *ids.split())) if ids else []
        return {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in found}

    def docker(self, verb, *services, then=()):
        containers = self.containers()
        return output_of("docker", *verb.split(), *(containers[s]["Id"] for s in services), *then)

    def uplinks_so_far(self):
        count = "cat results/uplinks.jsonl | wc -l"
        return int(self.docker("exec", "scorer", then=("sh", "-c", count)))


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require(shutil.which("docker") and succeeds("docker", "info"), "there is no Docker engine")
    require(
        succeeds("docker", "compose", "version") or shutil.which("docker-compose"),
        "Docker Compose is missing",
    )
    require(
        any(
            succeeds("docker", "image", "inspect", i)
            for i in ("hopweave/base", "debian:bookworm-slim")
        ),
        "there is no base image: pull debian:bookworm-slim, or run `make lab-base`",
    )
    lab = Lab(tmp_path_factory.mktemp("compose"))
    try:
        lab.make("lab")
        yield lab
    finally:
        lab.make("lab-down")
    assert not lab.containers()
