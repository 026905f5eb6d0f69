"""The run's dealings with Redis: is it there, and what was still open at the end."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from hopweave.errors import HopweaveError
from hopweave.service.lifecycle import steady_us
from hopweave.v1.uplink_pb2 import Loss, Losses
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES
from hopweave.wire.topics import Topics
from hopweave_controller.controller import Controller, Forwarding
from hopweave_controller.storage.server import FAILURES, RedisServer
from hopweave_controller.storage.store import Store
from hopweave_controller.timing import Timing

_TOPICS = Topics()


@asynccontextmanager
async def connected(server: RedisServer) -> AsyncIterator[Any]:
    try:
        client = await server.connect()
        try:
            yield client
        finally:
            await client.aclose()
    except FAILURES as error:
        raise HopweaveError(f"cannot use Redis at {server}: {error}") from error


async def close_open_packets(server: RedisServer, namespace: str) -> list[Loss]:
    """Judge the open packets as their expiry would, and delete the run's keys.

    A drained run has nothing more to tell them, so a last controller takes them up with no hold.
    """
    link = _LossCollector()
    controller = Controller(Forwarding(topics=_TOPICS, timing=Timing(hold_ms=0)), link, steady_us)
    async with connected(server) as client:
        controller.use(Store(client, namespace))
        while not controller.is_working or controller.open_packets:
            await controller.round()
            await asyncio.sleep(0 if controller.is_behind else 0.02)
        keys = [key async for key in client.scan_iter(f"{namespace}:*", count=10_000)]
        for key in keys:
            await client.unlink(key)
    return link.losses


class _LossCollector:
    """It stands in for the broker."""

    backlog, max_payload_bytes = 0, MAX_MESSAGE_BYTES

    def __init__(self) -> None:
        self.losses: list[Loss] = []
        self.up = asyncio.Event()
        self.up.set()

    def publish(self, topic: str, payload: bytes, **_: Any) -> bool:
        if topic == _TOPICS.losses:
            self.losses += Losses.FromString(payload).losses
        return True
