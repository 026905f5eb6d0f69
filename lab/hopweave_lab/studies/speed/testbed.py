"""A broker, a Redis and a controller of their own for each measurement."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hopweave.policy import Policy
from hopweave_lab.harness.servers import Server, broker_server, redis_server
from hopweave_lab.studies.speed.packet_library import Repertoire
from hopweave_lab.studies.speed.recording import record
from hopweave_lab.studies.speed.usage import MeasuredService


class Rig(NamedTuple):
    controller: MeasuredService
    broker: Server
    redis: Server


@contextmanager
def controller_rig(folder: Path, command: str = "controller", **settings: object) -> Iterator[Rig]:
    with broker_server(folder) as broker, redis_server(folder) as redis:
        urls = {"broker": broker.url, "redis": redis.url}
        with MeasuredService(command, [command], folder, **urls, **settings) as controller:
            yield Rig(controller, broker, redis)


def record_repertoire(folder: Path, policy: Policy, packets: int) -> Repertoire:
    with redis_server(folder) as redis:
        return Repertoire.of(asyncio.run(record(policy, packets, redis.url)))
