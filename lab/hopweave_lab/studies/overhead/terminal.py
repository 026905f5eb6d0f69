"""A study in the terminal: what it will take, how far it is, and what it found."""

import asyncio
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from hopweave_lab.network.run.runner import Run
from hopweave_lab.studies.overhead.page import HEADINGS, base_table, remarks
from hopweave_lab.studies.overhead.plan import Plan, Trial
from hopweave_lab.studies.overhead.rows import Row
from hopweave_lab.studies.overhead.study import Study


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, highlight=False, markup=False, emoji=False, soft_wrap=True)


def _time(trials: list[Trial]) -> str:
    seconds = sum(trial.expected_s for trial in trials)
    return f"about {seconds:.0f} s" if seconds < 100 else f"about {seconds / 60:.0f} min"


def _extent(plan: Plan) -> str:
    count = len(plan.trials)
    return f"{count} run{'s' * (count != 1)} in real time, {_time(plan.trials)}"


def print_plan(plan: Plan) -> None:
    console = _console()
    for trial in plan.trials:
        slower = f", at {trial.rate_share:.2%} of the packet rate" if trial.rate_share < 1 else ""
        console.print(f"{trial.name}: {_time([trial])}{slower}")
    console.print(*plan.notes, _extent(plan), sep="\n")


def run_study(plan: Plan, out: Path) -> None:
    study, trials, errors = Study(plan, out), plan.trials, _console(stderr=True)
    errors.print(f"{_extent(plan)}. Ctrl-C keeps those that have finished.")
    progress = Progress(
        *(TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()),
        console=errors,
        transient=True,
        auto_refresh=False,
        disable=not errors.is_terminal,
    )
    task = progress.add_task("Starting", total=sum(trial.expected_s for trial in trials))

    async def show(run: Run) -> None:
        trial, done_s = trials[study.finished], sum(t.expected_s for t in trials[: study.finished])
        while True:
            at_s = done_s + min(max(run.elapsed_s, 0), trial.expected_s)
            doing = f"{trial.name}: {run.stage.lower()}"
            progress.update(task, description=doing, completed=at_s, refresh=True)
            await asyncio.sleep(0.5)

    def tell(trial: Trial, row: Row) -> None:
        cost, left = row["bytes_per_delivered_packet"], trials[study.finished :]
        errors.print(
            f"{study.finished}/{len(trials)} {trial.name}: "
            f"{row['delivered']:,} of {row['sent']:,} delivered"
            + (f", {cost:,.0f} bytes each" if cost else "")
            + (f" ({_time(left)} left)" if left else "")
        )

    try:
        with progress:
            study.run(show, tell)
    finally:
        if study.finished:
            _print_results(study)


def _print_results(study: Study) -> None:
    results, table = study.results(), Table(HEADINGS[0], box=box.SIMPLE_HEAD, padding=0)
    table.columns[0].no_wrap = True
    for heading in HEADINGS[1:]:
        table.add_column(heading, justify="right")
    for cells in base_table(results["rows"]):
        table.add_row(*cells)
    console = _console()
    console.print(table, soft_wrap=False)
    console.print(*remarks(results), f"Report: {study.out / 'report.html'}", sep="\n")
