"""A study in the terminal: what it will take, how far it is, and what it found."""

import sys
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from hopweave_lab.studies.overhead.page import overhead_page, remarks
from hopweave_lab.studies.overhead.plan import Plan, Trial
from hopweave_lab.studies.overhead.schedule import expected_s
from hopweave_lab.studies.overhead.study import Study
from hopweave_lab.studies.overhead.tables import main_tables, markdown
from hopweave_lab.terminal import console, number_table, progress_bar


def _time(seconds: float) -> str:
    return f"about {seconds:.0f} s" if seconds < 100 else f"about {seconds / 60:.0f} min"


def _extent(plan: Plan) -> str:
    count, seconds = len(plan.trials), expected_s(plan.trials, plan.request.side_by_side)
    return f"{count} run{'s' * (count != 1)} in real time, {_time(seconds)}"


def print_plan(plan: Plan) -> None:
    for trial in plan.trials:
        slower = f", at {trial.rate_share:.2%} of the packet rate" if trial.rate_share < 1 else ""
        beside = ", beside others" * (trial.quiet and plan.request.side_by_side > 1)
        print(f"{trial.name}: {_time(trial.expected_s)}{slower}{beside}")
    print(*plan.notes, _extent(plan), sep="\n")


def run_study(plan: Plan, out: Path) -> None:
    study = Study(plan, out)
    print(f"{_extent(plan)}. Ctrl-C keeps those that have finished.", file=sys.stderr)
    try:
        _follow(study)
    finally:
        if study.finished:
            results, page, tables = study.results(), out / "report.html", out / "tables.md"
            page.write_text(overhead_page(results, out), encoding="utf-8", errors="replace")
            tables.write_text(markdown(results["rows"]), encoding="utf-8")
            for title, headings, cells in main_tables(results["rows"]):
                print(title)
                console().print(number_table(headings, cells))
            print(*remarks(results), f"Tables: {tables}", f"Report: {page}", sep="\n")


def _follow(study: Study) -> None:
    trials, began_s = study.plan.trials, time.monotonic()
    whole_s = expected_s(trials, study.plan.request.side_by_side)
    with progress_bar() as show:

        def tick(going: Sequence[Trial]) -> None:
            others = f" and {len(going) - 1} more" * (len(going) > 1)
            show(going[0].name + others, (time.monotonic() - began_s) / whole_s)

        with closing(study.run(tick)) as runs:
            for trial, row in runs:
                said = f"{trial.name}: {row['delivered']:,} of {row['sent']:,} delivered"
                if cost := row["ip_bytes_per_delivered_packet"]:
                    said += f", {cost:,.0f} bytes each with IP"
                print(f"{len(study.finished)}/{len(trials)} {said}", file=sys.stderr)
