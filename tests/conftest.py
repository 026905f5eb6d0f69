import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from hopweave_lab.harness.servers import broker_server, redis_server
from tests.support.requirements import require

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of vectors, scenarios and third-party data that lies beside the checkout."""
    folder = Path(os.environ.get("HOPWEAVE_SHARED", Path(__file__).parents[2] / "shared"))
    require((folder / "vectors").is_dir(), "the shared folder is not beside the checkout")
    return folder


@pytest.fixture
def broker(tmp_path):
    """A real broker: Mosquitto, or the embedded one on a machine that has none."""
    require(shutil.which("mosquitto") or os.environ.get("CI") != "true", "Mosquitto is missing")
    with broker_server(tmp_path) as server:
        yield server


@pytest.fixture
def redis(tmp_path):
    """A real Redis, or the embedded Valkey on a machine that has none."""
    require(shutil.which("redis-server") or os.environ.get("CI") != "true", "Redis is missing")
    with redis_server(tmp_path) as server:
        yield server
