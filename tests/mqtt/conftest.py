from contextlib import ExitStack

import pytest

from hopweave_lab.harness.servers import broker_server
from tests.support.requirements import require_program


@pytest.fixture
def mosquitto(tmp_path):
    """Starts Mosquitto itself, with these further lines of configuration."""
    require_program("mosquitto")
    with ExitStack() as servers:
        yield lambda *lines: servers.enter_context(
            broker_server(tmp_path, ["allow_anonymous true", *lines])
        )
