"""The progress display of a run."""

import asyncio
import math
import sys
import time

from hopweave_lab.network.run.runner import Run
from hopweave_lab.terminal import progress_bar

_LINE_EVERY_S = 10


async def show_progress(run: Run) -> None:
    """A bar on a terminal, and otherwise a line now and then."""
    total_s, began_s, printed_s = run.simulation.end_s, time.monotonic(), -math.inf
    with progress_bar() as show:
        while True:
            at_s, now_s = min(max(run.elapsed_s, 0), total_s), time.monotonic()
            counts = f"{len(run.uplinks):,} uplinks, {run.capture.bytes / 1000:,.0f} kB of backhaul"
            line = f"{run.stage}: {at_s:.0f} of {total_s:.0f} s, {counts}"
            if not run.epoch_us:
                line = run.stage + " (a first run compiles its kernels)" * (now_s > began_s + 5)
            show(line, at_s / (total_s + 1))
            if not sys.stderr.isatty() and now_s > max(began_s + 1, printed_s + _LINE_EVERY_S):
                print(line, file=sys.stderr)
                printed_s = now_s
            await asyncio.sleep(0.2)
