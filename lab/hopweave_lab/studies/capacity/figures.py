"""The paper's three result figures: lines from the closed forms, and points from the sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hopweave_lab.model import Reception
from hopweave_lab.studies.capacity.experiment import Experiment
from hopweave_lab.studies.capacity.summary import LABELS, predicted

Sweep = tuple[Experiment, dict[str, Any]]
"""An experiment and its summary."""

# Okabe and Ito's colours, which colour-blind readers can tell apart. Shapes serve in greyscale.
_MARKS = {
    "pooled": ("#0072b2", "o"),
    "decoded": ("#222222", "x"),
    "any_gateway": ("#d55e00", "s"),
    "nearest": ("#009e73", "^"),
    "soft_pooled": ("#56b4e9", "P"),
    "soft_any_gateway": ("#e69f00", "v"),
    "header": ("#cc79a7", "D"),
    "payload": ("#0072b2", "o"),
}
_NAMES = LABELS | {"header": "Header", "payload": "Payload"}
_KEY_COLOUR = "#555555"
_PAPER_DASHES = (0, (4, 2))


@dataclass(frozen=True)
class Plot:
    name: str
    title: str
    axis_label: str
    outcomes: tuple[str, ...]
    is_goodput: bool = False


PLOTS = (
    Plot("success", "Total success", "Packet success probability", tuple(LABELS)),
    Plot("header-payload", "Header and payload", "Success probability", ("header", "payload")),
    Plot("goodput", "Goodput", "Goodput per gateway (Mbit/s)", tuple(LABELS), is_goodput=True),
)


def draw(plot: Plot, sweeps: Sequence[Sweep]) -> Figure:
    """One panel for each sweep, over one legend."""
    measured = {point["outcome"] for point in sweeps[0][1]["points"]}
    plot = replace(plot, outcomes=tuple(name for name in plot.outcomes if name in measured))
    figure = Figure(figsize=(1.8 + 3.8 * len(sweeps), 4.3), layout="constrained")
    panels = figure.subplots(1, len(sweeps), squeeze=False)[0]
    for axes, (experiment, summary) in zip(panels, sweeps, strict=True):
        _draw_panel(axes, plot, experiment, summary)
    panels[0].set_ylabel(plot.axis_label)
    handles = _legend(plot, sweeps[0][0])
    columns = 2 if len(sweeps) == 1 else -(-len(handles) // 2)
    figure.legend(
        handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    return figure


def _draw_panel(axes: Axes, plot: Plot, experiment: Experiment, summary: dict[str, Any]) -> None:
    network = experiment.network
    last_mbps = 1.03 * max(point["load_mbps"] for point in summary["points"])
    smooth_mbps = np.linspace(0, last_mbps, 120)
    for outcome in plot.outcomes:
        colour, marker = _MARKS[outcome]
        for reception in _forms(experiment, outcome):
            curve = predicted(network, reception, outcome, smooth_mbps)
            if plot.is_goodput:
                curve = curve * smooth_mbps * network.payload_share
            dashes = _PAPER_DASHES if reception == "pooled" else "-"
            axes.plot(smooth_mbps, curve, color=colour, linewidth=1.1, linestyle=dashes)

        columns = ("load_mbps", "success_low", "success", "success_high")
        points = [[p[c] for c in columns] for p in summary["points"] if p["outcome"] == outcome]
        load_mbps, *shares = np.transpose(points)
        scale = load_mbps * network.payload_share if plot.is_goodput else 1
        low, value, high = (share * scale for share in shares)
        axes.errorbar(
            load_mbps,
            value,
            yerr=np.abs([value - low, high - value]),
            linestyle=":" if experiment.layout == "scenario" or "soft" in outcome else "none",
            linewidth=0.9,
            **_marker_style(colour, marker),
        )
    if plot.name == "success":
        axes.axhline(summary["target"], color=_KEY_COLOUR, linewidth=0.6, zorder=1)
    axes.set_xlim(0, last_mbps)
    axes.set_ylim(0, None if plot.is_goodput else 1.03)
    axes.set_xlabel("Offered load per gateway (Mbit/s)")
    axes.set_title(f"{network.data_rate.name}, {network.payload_bytes} bytes", fontsize=10)
    axes.grid(color="#e8e8e8", linewidth=0.6)
    axes.spines[["top", "right"]].set_visible(False)


def _forms(experiment: Experiment, outcome: str) -> list[Reception]:
    """The lines for an outcome. Beside real sites only the paper's is drawn, for scale."""
    paper: list[Reception] = ["pooled"] if outcome in ("pooled", "header", "payload") else []
    if experiment.layout == "scenario":
        return paper
    fixed: dict[str, list[Reception]] = {
        "pooled": ["pooled_fixed_layout"],
        "payload": ["pooled_fixed_layout"],
        "any_gateway": ["any_gateway"],
        "nearest": ["nearest"],
    }
    return paper + fixed.get(outcome, [])


def _marker_style(colour: str, marker: str) -> dict[str, Any]:
    return {
        "color": colour,
        "marker": marker,
        "markersize": 4.5,
        "markerfacecolor": "none",
        "markeredgewidth": 0.9,
    }


def _legend(plot: Plot, experiment: Experiment) -> list[Line2D]:
    keys: list[tuple[str, dict[str, Any]]] = [
        ("Paper's closed form", {"linestyle": _PAPER_DASHES}),
        ("Fixed-layout closed form", {"linestyle": "-"}),
        ("Simulated, 95% interval", {"linestyle": "none", "marker": "|", "markersize": 9}),
    ]
    if experiment.layout == "scenario":
        del keys[1]
    return [
        Line2D([], [], label=_NAMES[outcome], linestyle="none", **_marker_style(*_MARKS[outcome]))
        for outcome in plot.outcomes
    ] + [
        Line2D([], [], label=label, color=_KEY_COLOUR, linewidth=1.1, **style)
        for label, style in keys
    ]
