"""The plots of a study."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from hopweave_lab.studies.overhead.forwarders import CHIRPSTACK, SEMTECH
from hopweave_lab.studies.overhead.plan import BASE
from hopweave_lab.studies.overhead.rows import Row


class Scheme(NamedTuple):
    label: str
    colour: str
    marker: str
    line: str = "-"


# Okabe and Ito's colours, which colour-blind readers can tell apart.
SCHEMES = {
    "literal": Scheme("literal", "#d55e00", "s"),
    "broadcast": Scheme("broadcast", "#0072b2", "o"),
    "lean": Scheme("lean", "#009e73", "D"),
    SEMTECH: Scheme("Semtech UDP today", "#444444", "^", "--"),
    CHIRPSTACK: Scheme("ChirpStack MQTT today", "#999999", "v", ":"),
}
LATENCY = "packet_end_to_uplink_p99_ms"
MEGABYTES = "megabytes_per_gateway_month"
_COST = "ip_bytes_per_delivered_packet"
_PANELS = {
    _COST: "Bytes per delivered packet, with IP",
    "bits_per_s_per_gateway": "Bit/s of traffic per gateway, without IP",
    LATENCY: "Packet end to uplink, p99 (ms)",
    "delivered_share": "Delivered, of sent",
}
_AXES = {
    "load": ("Against load", "load_mbps", "Load (Mbit/s per gateway)"),
    "gateways": ("Against the number of gateways", "gateways", "Gateways, at the same density"),
    "delay": ("Against backhaul delay", "delay_ms", "One-way delay (ms)"),
    "window": ("Against the batch window", "window_ms", "Batch window (ms)"),
}
FIGURE_NAMES = (*_AXES, "trade", "rate")


def draw(rows: Sequence[Row]) -> Iterator[tuple[str, str, Figure]]:
    """The name, title and figure of each axis that has results."""
    for axis, (title, column, label) in _AXES.items():
        if not any(row["axis"] == axis and row.get("run") for row in rows):
            continue
        along = [row for row in rows if row["axis"] in (BASE, axis)]
        if axis == "load" and not along[0][column]:
            column, label = "load_factor", "Packet rate, as a multiple of the scenario's"
        yield axis, title, _against(along, column, label, logarithmic=axis in ("load", "gateways"))
        if axis == "window":
            yield "trade", "The trade between bytes, latency and delivery", _trade(along)
    monthly = [row for row in rows if row["rate"] and row[MEGABYTES] and not row["tls"]]
    if monthly := [row for row in monthly if row["soft_pooling"] is not False]:
        yield "rate", "A month, against the packet rate", _month(monthly)


def _month(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = {
        MEGABYTES: "MB per gateway and month, with IP",
        "delivered_share": "Delivered, of sent",
    }
    hard, soft = ([row for row in rows if bool(row["soft_pooling"]) is on] for on in (False, True))
    for axes, (measure, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for scheme, own in _by_scheme(hard, "rate"):
            _line(axes, scheme, own, "steady_packets_per_s_per_gateway", measure)
        for scheme, own in _by_scheme(soft, "rate"):
            pooled = scheme._replace(label=f"{scheme.label}, soft pooling", line="-.")
            _line(axes, pooled, own, "steady_packets_per_s_per_gateway", measure)
        axes.set_xscale("log")
        axes.set_xlabel("Packets a second per gateway")
        _finish(axes, measure, title)
    return _with_legend(figure)


def _against(rows: list[Row], column: str, label: str, *, logarithmic: bool) -> Figure:
    figure = Figure(figsize=(10, 6.2), layout="constrained")
    for axes, (measure, title) in zip(figure.subplots(2, 2).flat, _PANELS.items(), strict=True):
        for scheme, own in _by_scheme(rows, column):
            _line(axes, scheme, own, column, measure)
        if logarithmic:
            axes.set_xscale("log")
        ticks = sorted({row[column] for row in rows})
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.set_xlabel(label)
        _finish(axes, measure, title)
    return _with_legend(figure)


def _trade(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    axes = figure.subplots()
    for scheme, own in _by_scheme(rows, "window_ms"):
        if not own[0].get("run"):
            if cost := own[0][_COST]:
                label = f"{scheme.label}: {own[0]['delivered_share']:.1%}"
                axes.axhline(cost, color=scheme.colour, linestyle=scheme.line, label=label)
            continue
        _line(axes, scheme, own, LATENCY, _COST)
        for place, row in enumerate(row for row in own if row[_COST]):
            window = "" if row["scheme"] == "literal" else f"{row['window_ms']} ms: "
            axes.annotate(
                f"{window}{row['delivered_share']:.1%}",
                (row[LATENCY], row[_COST]),
                xytext=(6, -12 if place % 2 else 5),
                textcoords="offset points",
                fontsize=8,
                color=scheme.colour,
            )
    axes.margins(0.12)
    axes.set_xlabel(_PANELS[LATENCY])
    _finish(axes, _COST, f"{_PANELS[_COST]}. Labels give the window and the share delivered.")
    return _with_legend(figure)


def _by_scheme(rows: list[Row], column: str) -> Iterator[tuple[Scheme, list[Row]]]:
    for name, scheme in SCHEMES.items():
        if own := sorted((r for r in rows if r["scheme"] == name), key=lambda r: r[column]):
            if any((row.get("rate_share") or 1) < 1 for row in own):
                scheme = scheme._replace(label=f"{scheme.label} (run slower, rates scaled up)")
            yield scheme, own


def _line(axes: Axes, scheme: Scheme, rows: list[Row], x: str, y: str) -> None:
    xs, ys = ([math.nan if row.get(key) is None else row[key] for row in rows] for key in (x, y))
    label, colour, marker, line = scheme
    axes.plot(xs, ys, color=colour, marker=marker, linestyle=line, markersize=5, label=label)
    doubtful = [(a, b) for a, b, row in zip(xs, ys, rows, strict=True) if row.get("warnings")]
    if doubtful:
        ring = {"facecolors": "none", "edgecolors": "#cc0000", "s": 160}
        axes.scatter(*zip(*doubtful, strict=True), label="has a warning", **ring)  # type: ignore[arg-type]


def _finish(axes: Axes, measure: str, title: str) -> None:
    if measure == "delivered_share":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif measure != LATENCY and axes.dataLim.ymax > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_title(title, loc="left", fontsize=11)
    axes.grid(color="#e6e9ee")
    axes.spines[["top", "right"]].set_visible(False)


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    keys = dict(sorted(zip(labels, handles, strict=True), key=lambda k: k[0] == "has a warning"))
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, frameon=False)
    return figure
