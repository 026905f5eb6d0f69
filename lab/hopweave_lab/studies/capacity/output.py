"""What a sweep leaves behind: numbers, figures, a page, and a table in the terminal."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from rich.console import Group

from hopweave_lab.html.markup import Markup, image, page, section, table, tag
from hopweave_lab.model.summary import headline, units_note
from hopweave_lab.spreadsheet import write_csv
from hopweave_lab.studies.capacity.figures import PLOTS, Plot, Sweep, draw
from hopweave_lab.studies.capacity.summary import LABELS
from hopweave_lab.terminal import number_table

_COLUMNS = ("Reception", "Capacity", "95% interval", "Gain", "Closed form")
_LAYOUTS = {
    "per_packet": "a Poisson layout for each packet",
    "per_fragment": "a Poisson layout for each pooled fragment",
    "scenario": "the scenario's layout of {gateways}",
}


def write_results(folder: Path, sweeps: Sequence[Sweep]) -> None:
    """Several sweeps share the figures, and each has a folder of its own for its numbers."""
    for experiment, summary in sweeps:
        own = folder if len(sweeps) == 1 else folder / experiment.data_rate.name.replace("/", "-")
        own.mkdir(parents=True, exist_ok=True)
        (own / "sweep.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        points = summary["points"]
        write_csv(own / "sweep.csv", list(points[0]), (point.values() for point in points))
    report = page(
        "Capacity sweep",
        units_note(sweeps[0][1]["target"]),
        *(_capacity_section(summary) for _, summary in sweeps),
        *(_save_figure(folder, plot, sweeps) for plot in PLOTS),
    )
    (folder / "report.html").write_text(report, encoding="utf-8")


def terminal_table(summary: dict[str, Any]) -> Group:
    return Group(*_method(summary), number_table(_COLUMNS, _rows(summary)))


def _save_figure(folder: Path, plot: Plot, sweeps: Sequence[Sweep]) -> Markup:
    figure, png = draw(plot, sweeps), folder / f"{plot.name}.png"
    figure.savefig(png, dpi=200)
    figure.set_layout_engine("none")  # The PDF keeps the layout just found.
    # Publishers refuse the default Type 3 fonts, and a date would make equal sweeps differ.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(png.with_suffix(".pdf"), metadata={"CreationDate": None})
    style = f"width: {120 * figure.get_figwidth():.0f}px; max-width: 100%"
    return section(plot.title, image(png, plot.axis_label, style))


def _capacity_section(summary: dict[str, Any]) -> Markup:
    lines = (tag("p", line) for line in _method(summary))
    return section(summary["parameters"]["data_rate"], *lines, table(_COLUMNS, _rows(summary)))


def _method(summary: dict[str, Any]) -> list[str]:
    layout = _LAYOUTS[summary["layout"]].format_map(summary)
    noise = "with noise" if summary["noise"] else "no noise"
    soft = "Soft reception: {:,} packets. Its gain is over one gateway with the same receiver."
    return [
        *headline(summary["parameters"]).splitlines(),
        f"{summary['packets']:,} packets, {layout}, {noise}, seed {summary['seed']}",
        *([soft.format(summary["soft_packets"])] if "soft_packets" in summary else []),
    ]


def _rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    capacities = summary["capacity_mbps"]
    rows: list[tuple[str, ...]] = []
    for name in capacities:
        baseline = capacities["soft_any_gateway" if name.startswith("soft") else "any_gateway"]
        closed_form = summary["closed_form_capacity_mbps"][name]
        rows.append(
            (
                LABELS[name],
                f"{capacities[name]:#.3g}" if capacities[name] else "out of range",
                "{:#.3g} to {:#.3g}".format(*summary["capacity_interval_mbps"][name]),
                f"{capacities[name] / baseline:.2f}×" if baseline else "",
                "" if closed_form is None else f"{closed_form:#.3g}",
            )
        )
    return rows
