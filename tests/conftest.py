import os
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from hopweave_lab.harness.servers import broker_server, redis_server
from tests.support.preload import preloading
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

# These mostly wait on traffic in real time. They go first, so that the tests which keep a core
# busy do not run beside them, and no long one is left for the end.
REAL_TIME = ("compose", "network", "tutorial", "overhead", "monitor", "conformance", "speed")


def pytest_addoption(parser):
    parser.addoption(
        "--preload", action="store_true", help="Fork commands from one warm process (Linux only)."
    )


def pytest_configure(config):
    if config.option.preload and sys.platform == "linux" and not hasattr(config, "workerinput"):
        stack = ExitStack()
        config.add_cleanup(stack.close)
        stack.enter_context(preloading())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def rank(item):
        folder = item.path.parent.name
        return REAL_TIME.index(folder) if folder in REAL_TIME else len(REAL_TIME)

    items.sort(key=rank)
    for item in items:
        # Tests that share a module's fixture stay on one worker, which then makes it once.
        fixtures = item._fixtureinfo.name2fixturedefs.values()
        if any(definitions[-1].scope == "module" for definitions in fixtures):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


@pytest.fixture(scope="session")
def shared():
    """The folder of vectors, scenarios and third-party data that lies beside the checkout."""
    folder = Path(os.environ.get("HOPWEAVE_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "vectors").is_dir():
        pytest.skip("the shared folder is not beside the checkout, and HOPWEAVE_SHARED names none")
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
