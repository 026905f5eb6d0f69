"""The progress display of a run."""

import asyncio

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from hopweave_lab.network.run.runner import Run

_LINE_EVERY_S = 10


async def show_progress(run: Run) -> None:
    """A bar on a terminal, and otherwise a line now and then."""
    console, total_s = Console(stderr=True, highlight=False), run.simulation.end_s
    columns = TextColumn("{task.description:<10}"), BarColumn(), TextColumn("{task.fields[counts]}")
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        auto_refresh=False,
        disable=not console.is_terminal,
    ) as progress:
        task, shown = progress.add_task(run.stage, total=total_s + 1, counts=""), None
        while True:
            at_s = min(max(run.elapsed_s, 0), total_s)
            counts = f"{len(run.uplinks):,} uplinks, {run.capture.bytes / 1000:,.0f} kB of backhaul"
            progress.update(
                task, description=run.stage, completed=at_s, counts=counts, refresh=True
            )
            if not console.is_terminal and run.epoch_us and shown != at_s // _LINE_EVERY_S:
                shown = at_s // _LINE_EVERY_S
                console.print(f"{at_s:.0f} of {total_s:.0f} s: {counts}")
            await asyncio.sleep(0.2)
