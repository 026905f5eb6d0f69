"""Carry out a plan, one run at a time, and keep each result as it comes."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hopweave_lab.network.run.fleet import RunSettings
from hopweave_lab.network.run.results import write_results
from hopweave_lab.network.run.runner import SideJob, running_scenario
from hopweave_lab.scoring.summary import describe
from hopweave_lab.spreadsheet import write_csv
from hopweave_lab.studies.overhead.figures import FIGURE_NAMES
from hopweave_lab.studies.overhead.forwarders import Forwarders
from hopweave_lab.studies.overhead.plan import Plan, Trial
from hopweave_lab.studies.overhead.rows import Row, forwarder_rows, policy_row

OVERHEAD_VERSION = 1
_FILES = ("overhead.json", "overhead.csv", "report.html", *(f"{n}.png" for n in FIGURE_NAMES))


class Study:
    def __init__(self, plan: Plan, out: Path) -> None:
        self.plan, self.out = plan, out
        self._rows: list[Row] = []
        self.finished = 0

    def run(self, side_job: SideJob) -> Iterator[tuple[Trial, Row]]:
        """However it ends, the files hold the runs that finished."""
        for point in self.plan.points:
            today = Forwarders(point.simulation)
            for trial in point.trials:
                scenario, out = self.plan.request.scenario, self.out / "runs" / trial.name
                settings = RunSettings(scenario=scenario, overrides=trial.overrides, out=out)
                with running_scenario(settings, [side_job]) as run:
                    row = policy_row(point, today, trial, write_results(run))
                self._keep([row] + forwarder_rows(point, today) * (trial is point.trials[0]))
                yield trial, row

    def results(self) -> dict[str, Any]:
        """What `overhead.json` holds. Every row has every column."""
        plan, columns = self.plan, dict.fromkeys(key for row in self._rows for key in row)
        return {
            "version": OVERHEAD_VERSION,
            "name": plan.request.scenario.name,
            "scenario": describe(plan.points[0].simulation)["scenario"],
            "runs": {"planned": len(plan.trials), "finished": self.finished},
            "literal_messages_per_s": plan.request.literal_messages_per_s,
            "notes": plan.notes,
            "rows": [columns | row for row in self._rows],
        }

    def _keep(self, rows: list[Row]) -> None:
        if not self.finished:
            # An earlier study's results go only now that there is something to put in their place.
            for name in _FILES:
                (self.out / name).unlink(missing_ok=True)
        self._rows += rows
        self.finished += 1
        results = self.results()
        text, rows = json.dumps(results, indent=2) + "\n", results["rows"]
        (self.out / "overhead.json").write_text(text, encoding="utf-8")
        write_csv(self.out / "overhead.csv", list(rows[0]), (row.values() for row in rows))
