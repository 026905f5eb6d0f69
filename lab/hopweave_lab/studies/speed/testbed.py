"""A broker, a Redis and a controller of their own for each measurement."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hopweave_lab.harness.servers import Server, broker_server, redis_server
from hopweave_lab.studies.speed.usage import MeasuredService


class Testbed(NamedTuple):
    controller: MeasuredService
    broker: Server
    redis: Server


@contextmanager
def controller_testbed(
    folder: Path, command: str = "controller", **settings: object
) -> Iterator[Testbed]:
    with broker_server(folder) as broker, redis_server(folder) as redis:
        urls = {"broker": broker.url, "redis": redis.url}
        with MeasuredService(command, [command], folder, **urls, **settings) as controller:
            yield Testbed(controller, broker, redis)
