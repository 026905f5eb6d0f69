"""The progress display of a run."""

import asyncio
import sys

from hopweave_lab.network.run.runner import Run
from hopweave_lab.terminal import progress_bar

_LINE_EVERY_S = 10


async def show_progress(run: Run) -> None:
    """A bar on a terminal, and otherwise a line now and then."""
    total_s, shown = run.simulation.end_s, None
    with progress_bar() as show:
        while True:
            at_s = min(max(run.elapsed_s, 0), total_s)
            counts = f"{len(run.uplinks):,} uplinks, {run.capture.bytes / 1000:,.0f} kB of backhaul"
            show(f"{run.stage}: {counts}" if run.epoch_us else run.stage, at_s / (total_s + 1))
            if not sys.stderr.isatty() and run.epoch_us and shown != at_s // _LINE_EVERY_S:
                shown = at_s // _LINE_EVERY_S
                print(f"{at_s:.0f} of {total_s:.0f} s: {counts}", file=sys.stderr)
            await asyncio.sleep(0.2)
