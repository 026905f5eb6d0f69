"""The `hopweave_network` fixture, for users' own tests. See docs/how-to/conformance.md.

pytest imports this in every project that has Hopweave installed, so it imports little.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pytest


@dataclass(frozen=True, kw_only=True)
class Network:
    broker_url: str
    broker_host: str
    broker_port: int
    redis_url: str
    prefix: str
    """The first level of every topic."""
    metrics_url: str
    """The controller's."""


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "hopweave(**flags): the flags of the controller in `hopweave_network`"
    )


@pytest.fixture
def hopweave_network(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Network]:
    """A real broker, a real Redis and a controller, on free loopback ports, for one test."""
    from hopweave.wire.topics import DEFAULT_PREFIX
    from hopweave_lab.harness.processes import LOOPBACK, ServiceProcess
    from hopweave_lab.harness.servers import broker_server, redis_server

    marker = request.node.get_closest_marker("hopweave")
    flags: dict[str, Any] = {"prefix": DEFAULT_PREFIX, **(marker.kwargs if marker else {})}
    # As flags, a misspelt setting is an error. As variables, it would be ignored.
    command = ["controller", *(_flag(name, value) for name, value in flags.items())]
    folder = tmp_path_factory.mktemp("hopweave")
    with (
        broker_server(folder) as broker,
        redis_server(folder) as redis,
        ServiceProcess(
            "controller", command, folder, broker=broker.url, redis=redis.url
        ) as service,
    ):
        yield Network(
            broker_url=broker.url,
            broker_host=LOOPBACK,
            broker_port=broker.port,
            redis_url=redis.url,
            prefix=flags["prefix"],
            metrics_url=f"http://{LOOPBACK}:{service.monitor_port}/metrics",
        )


def _flag(name: str, value: object) -> str:
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    return f"--{name}={value}"
