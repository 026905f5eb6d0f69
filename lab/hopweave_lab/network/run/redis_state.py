"""The run's dealings with Redis: is it there, and what was still open at the end."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from hopweave.errors import HopweaveError
from hopweave.v1.uplink_pb2 import Loss, Losses
from hopweave_controller import uplinks
from hopweave_controller.collector import decide
from hopweave_controller.storage.server import FAILURES, RedisServer
from hopweave_controller.storage.store import Store
from hopweave_controller.timing import Timing

_END_OF_TIME_MS = 1 << 60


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

    A drained run has nothing more to tell them, so it need not wait for that.
    """
    async with connected(server) as client:
        packets = await Store(client, namespace, Timing()).open_packets()
        keys = [key async for key in client.scan_iter(f"{namespace}:*", count=10_000)]
        for first in range(0, len(keys), 1000):
            await client.unlink(*keys[first : first + 1000])
    reasons = decide(packets, _END_OF_TIME_MS, Timing()).losses
    return list(Losses.FromString(b"".join(uplinks.losses(packets, reasons))).losses)
