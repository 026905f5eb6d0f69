"""Run a service until it is told to stop."""

import asyncio
import gc
import platform
import signal
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, nullcontext
from typing import Any, Protocol

from hopweave.errors import HopweaveError
from hopweave.service.address import Address
from hopweave.service.http_server import serving
from hopweave.service.logs import configure_logs


class Service(Protocol):
    async def serve(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set, then drain and return."""

    def health(self) -> dict[str, bool]: ...


def now_us() -> int:
    """Microseconds since 1970 UTC."""
    return time.time_ns() // 1000


def steady_us() -> int:
    """Microseconds on a clock that never steps."""
    return time.monotonic_ns() // 1000


def require_posix() -> None:
    """Services and runs rest on signals, and on an event loop that Windows lacks."""
    if platform.system() == "Windows":
        raise HopweaveError("on Windows, run this command in WSL or in Docker")


def run_service(service: Service, *, monitor: str | None, json_logs: bool) -> None:
    """SIGTERM and SIGINT ask the service to drain."""

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await service.serve(stop)

    require_posix()
    configure_logs(as_json=json_logs)
    # Numba leaves enough objects behind to make each full collection a pause in the traffic.
    gc.freeze()
    with serving(Address.parse(monitor), service.health) if monitor else nullcontext():
        asyncio.run(main())


@asynccontextmanager
async def running(*jobs: Coroutine[Any, Any, object]) -> AsyncIterator[list[asyncio.Task[object]]]:
    """Run jobs for as long as the block does. The first failure ends them all, and is raised."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield tasks
            for task in tasks:
                task.cancel()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from failures.exceptions[0].__cause__
