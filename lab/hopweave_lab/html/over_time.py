"""A run over time: delivery and latency, with the scenario's faults marked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave_lab.html.charts import Series, Span, ms_text, round_up, timeline
from hopweave_lab.html.markup import Markup, note, section, table, tag
from hopweave_lab.scoring import Outcome
from hopweave_lab.scoring.run_record import RunRecord, ends_s
from hopweave_sim.scenario.network import Fault

_MOST_INTERVALS = 100
_SHORTEST_S = 0.25
_WIDTH = 1070


def over_time_section(run: RunRecord, outcome: Outcome, summary: Mapping[str, Any]) -> Markup:
    truth, delivered, faults = run.truth, outcome.delivered, run.simulation.scenario.faults
    ends, arrivals = truth.end_us / 1e6, _arrivals_s(run, outcome)
    last_s = max(ends.max(initial=1), arrivals[delivered].max(initial=0), run.simulation.end_s)
    step_s = round_up(max(last_s / _MOST_INTERVALS, _SHORTEST_S))
    edges_s = step_s * np.arange(last_s // step_s + 2)

    def per_s(times_s: Array) -> Array:
        return np.asarray(np.histogram(times_s, edges_s)[0] / step_s)

    saved = run.saved_by_soft(outcome)
    hard = delivered & ~saved
    stacked = (
        Series("Delivered: one gateway could have", "blue", per_s(ends[hard & truth.alone])),
        Series("Delivered: only by pooling", "orange", per_s(ends[hard & ~truth.alone])),
        *[Series("Delivered: saved by soft pooling", "green", per_s(ends[saved]))]
        * bool(saved.any()),
        Series("Decodable, but not delivered", "red", per_s(ends[~delivered & truth.ideal])),
        Series("Not decodable", "faint", per_s(ends[~delivered & ~truth.ideal])),
    )
    flow = [Series("Uplinks, by when they arrived", "ink", per_s(arrivals[delivered]))]
    late_ms, interval = 1000 * (arrivals - ends)[delivered], ends[delivered] // step_s
    groups = [late_ms[interval == number] for number in range(len(edges_s) - 1)]
    delays = [
        Series(label, tone, np.array([of(group) if len(group) else np.nan for group in groups]))
        for label, tone, of in (("Longest", "violet", np.max), ("Median", "blue", np.median))
    ]
    spans = _spans(faults, float(edges_s[-1]))
    return section(
        "Over time",
        tag("p", "Packets per second, by when they ended on the air"),
        timeline("Delivery", edges_s, stacked=stacked, lines=flow, spans=spans, size=(_WIDTH, 210)),
        tag("p", "From a packet's end to its uplink, in ms. Below zero, it was still on the air."),
        timeline("Latency", edges_s, lines=delays, spans=spans, size=(_WIDTH, 160)),
        *([_fault_table(run, delivered, arrivals)] if faults else []),
        _upsets(summary["run"]),
    )


def _arrivals_s(run: RunRecord, outcome: Outcome) -> Array:
    """When each packet's first uplink came, or infinity."""
    arrivals_s, right = np.full(len(run.truth), np.inf), outcome.packet_index >= 0
    received_s = (np.array(run.received_us, np.int64) - run.epoch_us) / 1e6
    np.minimum.at(arrivals_s, outcome.packet_index[right], received_s[right])
    return arrivals_s


def _spans(faults: Sequence[Fault], last_s: float) -> list[Span]:
    """Faults that begin close together share a label, as theirs would overlap."""
    spans: list[Span] = []
    labelled = 0
    for number, fault in sorted(enumerate(faults, 1), key=lambda item: item[1].at_s):
        label = str(number)
        if (
            spans
            and fault.at_s < spans[labelled].start_s + len(spans[labelled].label) * last_s / 90
        ):
            spans[labelled] = spans[labelled]._replace(label=f"{spans[labelled].label}, {label}")
            label = ""
        else:
            labelled = len(spans)
        spans.append(Span(label, fault.at_s, min(ends_s(fault), last_s)))
    return spans


def _fault_table(run: RunRecord, delivered: Array, arrivals_s: Array) -> Markup:
    truth, rows = run.truth, []
    late_s = arrivals_s - truth.end_us / 1e6
    for number, fault in enumerate(run.simulation.scenario.faults, 1):
        end_s = ends_s(fault)
        met = truth.ideal & (truth.end_us / 1e6 >= fault.at_s) & (truth.start_us / 1e6 <= end_s)
        waits_s = late_s[met & delivered]
        rows.append(
            (
                f"{number}. {_describe(fault, run.simulation.gateways.names)}",
                f"{fault.at_s:g} to {end_s:g} s"
                if np.isfinite(end_s)
                else f"from {fault.at_s:g} s",
                f"{met.sum():,}",
                f"{len(waits_s):,}",
                ms_text(1000 * float(waits_s.max()) if len(waits_s) else None),
            )
        )
    return table(("Fault", "When", "Decodable, on the air then", "Delivered", "Longest wait"), rows)


def _describe(fault: Fault, names: Sequence[str]) -> str:
    target = "every gateway" if fault.gateway is None else f"gateway {names[fault.gateway]}"
    match fault.kind:
        case "kill":
            return f"Killed {fault.service if fault.gateway is None else target}"
        case "cut":
            return f"Cut off {target}"
        case "jitter":
            return f"Jitter of {fault.jitter_ms:g} ms at {target}"
        case "loss":
            return f"Loss of {fault.loss:.0%} at {target}"
        case "clock":
            return f"Clock error of {fault.error_ms:g} ms at {target}"


def _upsets(run: Mapping[str, Any]) -> Markup:
    def listed(counts: Mapping[str, int]) -> str:
        return ", ".join(f"{k.replace('_', ' ')} ({n:,})" for k, n in counts.items() if n) or "none"

    return note(
        f"Restarts: {listed(run['restarts'])}. ",
        f"Dropped by the services since each last started: {listed(run['dropped'])}.",
        " The run did not drain, so its figures may be short." * (not run["drained"]),
    )
