"""A study in the terminal: what it will take, how far it is, and what it found."""

import asyncio
import sys
from itertools import accumulate
from pathlib import Path

from hopweave_lab.network.run.runner import Run
from hopweave_lab.studies.overhead.page import HEADINGS, base_table, overhead_page, remarks
from hopweave_lab.studies.overhead.plan import Plan, Trial
from hopweave_lab.studies.overhead.study import Study
from hopweave_lab.terminal import console, number_table, progress_bar


def _time(trials: list[Trial]) -> str:
    seconds = sum(trial.expected_s for trial in trials)
    return f"about {seconds:.0f} s" if seconds < 100 else f"about {seconds / 60:.0f} min"


def _extent(plan: Plan) -> str:
    count = len(plan.trials)
    return f"{count} run{'s' * (count != 1)} in real time, {_time(plan.trials)}"


def print_plan(plan: Plan) -> None:
    for trial in plan.trials:
        slower = f", at {trial.rate_share:.2%} of the packet rate" if trial.rate_share < 1 else ""
        print(f"{trial.name}: {_time([trial])}{slower}")
    print(*plan.notes, _extent(plan), sep="\n")


def run_study(plan: Plan, out: Path) -> None:
    study, trials = Study(plan, out), plan.trials
    begins_s = [0.0, *accumulate(trial.expected_s for trial in trials)]
    print(f"{_extent(plan)}. Ctrl-C keeps those that have finished.", file=sys.stderr)

    async def follow(run: Run) -> None:
        trial = trials[study.finished]
        with progress_bar() as show:
            while True:
                at_s = begins_s[study.finished] + min(max(run.elapsed_s, 0), trial.expected_s)
                show(f"{trial.name}: {run.stage.lower()}", at_s / begins_s[-1])
                await asyncio.sleep(0.5)

    try:
        for trial, row in study.run(follow):
            cost, left = row["bytes_per_delivered_packet"], trials[study.finished :]
            said = f"{trial.name}: {row['delivered']:,} of {row['sent']:,} delivered"
            said += f", {cost:,.0f} bytes each" if cost else ""
            said += f" ({_time(left)} left)" if left else ""
            print(f"{study.finished}/{len(trials)} {said}", file=sys.stderr)
    finally:
        if study.finished:
            results, path = study.results(), out / "report.html"
            path.write_text(overhead_page(results, out), encoding="utf-8", errors="replace")
            console().print(number_table(HEADINGS, base_table(results["rows"])))
            print(*remarks(results), f"Report: {path}", sep="\n")
