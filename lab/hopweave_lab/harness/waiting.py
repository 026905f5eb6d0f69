"""Waiting for something that sends no event."""

import asyncio
import math
import time
from collections.abc import Callable


async def until(
    condition: Callable[[], object], timeout_s: float = math.inf, *, poll_s: float = 0.005
) -> bool:
    """Return whether it came true in time."""
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline_s:
            return False
        await asyncio.sleep(poll_s)
    return True
