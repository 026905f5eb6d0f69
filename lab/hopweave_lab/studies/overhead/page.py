"""A study's page, and what its reader must be told."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hopweave_lab.html.markup import Markup, image, page, section, table, tag, tile
from hopweave_lab.html.markup import row as side_by_side
from hopweave_lab.studies.overhead.figures import MEGABYTES, SCHEMES, draw
from hopweave_lab.studies.overhead.plan import BASE
from hopweave_lab.studies.overhead.rows import Row
from hopweave_lab.studies.overhead.tables import COST_HEADINGS, all_tables, at, cost_cells
from hopweave_lab.traffic.backhaul.ip_counts import IP_METHOD, TCP_IP_METHOD

_METHOD = (
    "Bytes per packet are every MQTT byte between the gateways and the broker, both ways, from "
    "connecting to hanging up, divided by the packets that the scheme delivered. A short run "
    "therefore overstates them. The steady figures leave start-up out.",
    f"With IP. {IP_METHOD}",
    "Today's forwarders get the same bursts and the same decoder, and send one whole packet for "
    "each gateway that decodes it alone, with their statistics and keep-alives. ChirpStack's "
    "messages go to the same broker in real time, and are counted in the same way. Semtech's "
    "datagrams are not sent: each gains exactly 28 bytes.",
    "A month is 30 days of what crossed in the last three quarters of a run's traffic, which "
    "leaves out its start-up. It stands beside the packet rate that those three quarters had.",
    "Rates are those of the simulated packets, which on the field channel are a sample of the "
    "load. A latency below zero means that the packet was decoded before it ended.",
)


def remarks(results: Mapping[str, Any]) -> Iterator[str]:
    """What a reader must know before trusting the figures."""
    runs, rows = results["runs"], results["rows"]
    if runs["finished"] < runs["planned"]:
        yield f"Incomplete: {runs['finished']} of {runs['planned']} runs finished."
    if slowed := [row for row in rows if (row["rate_share"] or 1) < 1]:
        rates = sorted(row["sent"] / row["duration_s"] for row in slowed)
        span = " to ".join(dict.fromkeys(f"{rate:.3g}" for rate in (rates[0], rates[-1])))
        yield (
            f"literal ran at {span} packets a second, to stay near "
            f"{results['literal_messages_per_s']:,.0f} messages a second. Its cost per packet does "
            "not depend on the rate, but for start-up. Its bit rates and months are scaled up to "
            "the full rate, and its latencies are those of the lower one."
        )
    if results["scenario"]["traffic"]["file"]:
        yield "Each run replays the log from its start, so a slower one gets less far into it."
    if not all(row["ip_measured"] for row in rows):
        yield f"Some segments could not be counted, and their figures say so. {TCP_IP_METHOD}"
    if any(row["rate"] is not None and row[MEGABYTES] is None for row in rows):
        yield "Some runs were too short or too quiet to be scaled to a month."
    yield from results["notes"]
    yield from (f"{row['run']}: {row['warnings']}." for row in rows if row["warnings"])


def overhead_page(results: Mapping[str, Any], folder: Path) -> str:
    """The plots are also left in the folder."""
    rows, scenario = results["rows"], results["scenario"]
    base, plots = at(rows, BASE), []
    for name, title, figure in draw(rows):
        figure.savefig(png := folder / f"{name}.png", dpi=150)
        plots.append(section(title, image(png, title)))
    notes = [tag("p", remark) for remark in remarks(results)]
    tables = [section(title, table(heads, cells)) for title, heads, cells in all_tables(rows)]
    return page(
        f"Backhaul overhead: {results['name']}",
        f"{scenario['gateways']['count']:,} gateways, {rows[0]['packets_per_s']:,.4g} packets a "
        f"second for {scenario['duration_s']:.4g} s, {scenario['backhaul']['delay_ms']:g} ms of "
        f"delay, a window of {scenario['forwarding']['window_ms']} ms, seed {scenario['seed']}",
        side_by_side(*(_tile(row) for row in base[:4])),
        *tables,
        *([section("Remarks", *notes)] if notes else []),
        *plots,
        _runs_section([row for row in rows if row["run"]]),
        section("What is counted", *(tag("p", paragraph) for paragraph in _METHOD)),
    )


def _tile(row: Row) -> Markup:
    label = SCHEMES[row["scheme"]].label
    return tile(cost_cells(row)[1] or "–", f"bytes per packet, with IP: {label}")


def _runs_section(rows: Sequence[Row]) -> Markup:
    cells = (
        [
            tag("a", Path(row["run"]).name, href=f"{row['run']}/report.html"),
            *cost_cells(row),
            f"{row['sent']:,}",
            f"{row['standing_bytes'] / (row['standing_bytes'] + row['bytes'] or 1):.1%}",
        ]
        for row in rows
    )
    return section(
        "Every run", table(("Run", *COST_HEADINGS, "Sent", "Standing, of all bytes"), cells)
    )
