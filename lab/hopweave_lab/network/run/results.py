"""Score a finished run, and write its files."""

import json
from collections import Counter
from typing import Any

from hopweave.wire.uplinks import reason_name
from hopweave_lab.harness.processes import drop_counts
from hopweave_lab.html.run_page import run_page
from hopweave_lab.network.run.exports import write_exports
from hopweave_lab.network.run.runner import Run
from hopweave_lab.scoring import Outcome
from hopweave_lab.scoring.summary import describe
from hopweave_lab.traffic.backhaul.accounting import account
from hopweave_lab.traffic.backhaul.true_times import TrueTimes

_RECEPTIONS = "hopweave_output_receptions_total:"


def summarise(run: Run, outcome: Outcome) -> dict[str, Any]:
    summary = describe(run.simulation) | run.truth.summary()
    summary["packets"] |= outcome.counts()
    summary["packets"]["saved_by_soft"] = int(run.saved_by_soft(outcome).sum())
    end_us = run.truth.end_us + run.epoch_us
    backhaul = account(
        run.capture,
        run.uplinks,
        run.received_us,
        delivered=summary["packets"]["delivered"],
        euis=run.simulation.gateways.euis,
        tolerance_us=round(run.simulation.scenario.forwarding.tolerance_ms * 1000),
        truth=TrueTimes(
            run.simulation, run.epoch_us, end_us, outcome.delivered, outcome.packet_index
        ),
    )
    return summary | {
        "gave_up": dict(Counter(reason_name(loss.reason) for loss in run.losses).most_common()),
        **backhaul,
        "outputs": _output_fates(run),
        "run": {
            "epoch_us": run.epoch_us,
            "drained": run.drained,
            "restarts": run.restarts,
            "dropped": drop_counts(run.metrics),
        },
    }


def _output_fates(run: Run) -> dict[str, dict[str, int]]:
    fates: dict[str, dict[str, int]] = {}
    for sample, count in run.metrics.items():
        if sample.startswith(_RECEPTIONS):
            # Labels are exposed in the order of their names.
            fate, output = sample.removeprefix(_RECEPTIONS).split(":")
            fates.setdefault(output, {})[fate] = int(count)
    for output, counts in fates.items():
        # What still waits for an absent server when the run ends never reaches it.
        if waiting := int(run.metrics[f"hopweave_output_backlog:{output}"]):
            counts["dropped"] = counts.get("dropped", 0) + waiting
    return fates


def write_results(run: Run) -> dict[str, Any]:
    """Returns the summary."""
    out = run.settings.out
    with (out / "uplinks.jsonl").open() as file:
        outcome = run.truth.match(map(json.loads, file), run.epoch_us)
    summary = summarise(run, outcome)
    run.truth.write_sent(out / "sent.jsonl")
    write_exports(out, run.simulation, run.uplinks)
    (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    report = run_page(run, outcome, summary)
    (out / "report.html").write_text(report, encoding="utf-8", errors="replace")
    return summary
