"""Carry out a plan, and keep each result as it comes."""

import json
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from hopweave_lab.scoring.summary import describe
from hopweave_lab.spreadsheet import write_csv
from hopweave_lab.studies.overhead.figures import FIGURE_NAMES
from hopweave_lab.studies.overhead.plan import Plan, Trial
from hopweave_lab.studies.overhead.rows import Row
from hopweave_lab.studies.overhead.schedule import carry_out

OVERHEAD_VERSION = 1
_FILES = (
    *("overhead.json", "overhead.csv", "report.html", "tables.md"),
    *(f"{name}.png" for name in FIGURE_NAMES),
)


class Study:
    def __init__(self, plan: Plan, out: Path) -> None:
        self.plan, self.out = plan, out
        self.finished: dict[Trial, list[Row]] = {}

    def run(
        self, tick: Callable[[Sequence[Trial]], None]
    ) -> Generator[tuple[Trial, Row], None, None]:
        """However it ends, the files hold the runs that finished."""
        with closing(carry_out(self.plan, self.out, tick)) as runs:
            for trial, rows in runs:
                self._keep(trial, rows)
                yield trial, rows[0]

    def results(self) -> dict[str, Any]:
        """What `overhead.json` holds. Every row has every column."""
        plan = self.plan
        rows = [row for trial in plan.trials for row in self.finished.get(trial, ())]
        columns = dict.fromkeys(key for row in rows for key in row)
        return {
            "version": OVERHEAD_VERSION,
            "name": plan.request.scenario.name,
            "scenario": describe(plan.points[0].simulation)["scenario"],
            "runs": {"planned": len(plan.trials), "finished": len(self.finished)},
            "literal_messages_per_s": plan.literal_messages_per_s,
            "notes": plan.notes,
            "rows": [columns | row for row in rows],
        }

    def _keep(self, trial: Trial, rows: list[Row]) -> None:
        if not self.finished:
            # An earlier study's results go only now that there is something to put in their place.
            for name in _FILES:
                (self.out / name).unlink(missing_ok=True)
        self.finished[trial] = rows
        results = self.results()
        text, rows = json.dumps(results, indent=2) + "\n", results["rows"]
        (self.out / "overhead.json").write_text(text, encoding="utf-8")
        write_csv(self.out / "overhead.csv", list(rows[0]), (row.values() for row in rows))
