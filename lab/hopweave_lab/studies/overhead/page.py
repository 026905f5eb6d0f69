"""A study's page, and the table that the page and the terminal share."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hopweave_lab.html.markup import Markup, image, page, section, table, tag, tile
from hopweave_lab.html.markup import row as side_by_side
from hopweave_lab.studies.overhead.figures import LATENCY, SCHEMES, draw
from hopweave_lab.studies.overhead.plan import BASE
from hopweave_lab.studies.overhead.rows import Row
from hopweave_lab.traffic.backhaul.ip_counts import TCP_IP_METHOD
from hopweave_lab.traffic.backhaul.shares import TRAFFIC, Kind

_COLUMNS = {
    "Bytes per packet": ("bytes_per_delivered_packet", ",.0f"),
    "With IP (estimate)": ("estimated_ip_bytes_per_delivered_packet", ",.0f"),
    "Bit/s per gateway": ("bits_per_s_per_gateway", ",.0f"),
    "Delivered": ("delivered_share", ".1%"),
    "p99 after end (ms)": (LATENCY, ",.0f"),
}
HEADINGS = ("Forwarding", *_COLUMNS)
_METHOD = (
    "Policies are measured: every MQTT byte that the traffic caused between the gateways and the "
    "broker, both ways, with acknowledgements. Set-up, status, resyncs and keep-alives are "
    "standing bytes, and are kept apart so that they do not inflate a short or slow run.",
    "Today's forwarders are computed from the same bursts with the same decoder: one whole packet "
    "for each gateway that decodes it alone. Semtech UDP has its PUSH_ACK, and shares a datagram "
    "among packets that end in the same 10 ms. ChirpStack is protobuf over MQTT at QoS 0. Their "
    "statistics and keep-alives are left out too. They neither pool nor resend, and their bytes "
    "are divided by the packets that they deliver themselves.",
    "Batches are thinner while a run fills and empties, so a short run overstates broadcast and "
    "lean. --duration-s makes the runs longer.",
    "Bit rates are those of the simulated packets, which on the field channel are a sample of the "
    "load. A latency below zero means that the packet was decoded before it ended.",
    f"With IP: {TCP_IP_METHOD} A UDP datagram gains 28 bytes.",
)


def base_table(rows: Sequence[Row]) -> list[list[str]]:
    """The cells under `HEADINGS`, for the scenario as it is."""
    return [[SCHEMES[row["scheme"]].label, *_cells(row)] for row in _at_base(rows)]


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
            "not depend on the rate. Its bit rates are scaled up to the full rate, and its "
            "latencies are those of the lower one."
        )
    if results["scenario"]["traffic"]["file"]:
        yield "Each run replays the log from its start, so a slower one gets less far into it."
    yield from results["notes"]
    yield from (f"{row['run']}: {row['warnings']}." for row in rows if row["warnings"])


def overhead_page(results: Mapping[str, Any], folder: Path) -> str:
    """The plots are also left in the folder."""
    rows, scenario = results["rows"], results["scenario"]
    base, plots = _at_base(rows), []
    for name, title, figure in draw(rows):
        figure.savefig(png := folder / f"{name}.png", dpi=150)
        plots.append(section(title, image(png, title)))
    notes = [tag("p", remark) for remark in remarks(results)]
    return page(
        f"Backhaul overhead: {results['name']}",
        f"{scenario['gateways']['count']:,} gateways, {rows[0]['packets_per_s']:,.4g} packets a "
        f"second for {scenario['duration_s']:.4g} s, {scenario['backhaul']['delay_ms']:g} ms of "
        f"delay, a window of {scenario['forwarding']['window_ms']} ms, seed {scenario['seed']}",
        side_by_side(*(_tile(row) for row in base[:4])),
        section("The scenario as it is", table(HEADINGS, base_table(rows)), *notes),
        _kinds_section([row for row in base if row["run"]]),
        *plots,
        _runs_section([row for row in rows if row["run"]]),
        section("What is counted", *(tag("p", paragraph) for paragraph in _METHOD)),
    )


def _at_base(rows: Sequence[Row]) -> list[Row]:
    return [r for name in SCHEMES for r in rows if (r["axis"], r["scheme"]) == (BASE, name)]


def _cells(row: Row) -> list[str]:
    return ["" if row.get(key) is None else f"{row[key]:{form}}" for key, form in _COLUMNS.values()]


def _tile(row: Row) -> Markup:
    return tile(_cells(row)[0] or "–", f"bytes per packet: {SCHEMES[row['scheme']].label}")


def _kinds_section(rows: Sequence[Row]) -> Markup:
    kinds = [kind for kind in Kind if kind in TRAFFIC]
    cells = []
    for row in (row for row in rows if row["delivered"]):
        sizes = [row[f"{kind}_bytes"] for kind in kinds]
        sizes += [row["bytes"] - sum(sizes), row["bytes"], row["standing_bytes"]]
        cells.append([row["scheme"], *(f"{size / row['delivered']:,.1f}" for size in sizes)])
    headings = ("Policy", *map(str.capitalize, kinds), "Acknowledgement", "Traffic", "Standing")
    return section("Bytes per delivered packet, by kind", table(headings, cells))


def _runs_section(rows: Sequence[Row]) -> Markup:
    cells = (
        [
            tag("a", Path(row["run"]).name, href=f"{row['run']}/report.html"),
            *_cells(row),
            f"{row['sent']:,}",
            f"{row['standing_bytes'] / (row['standing_bytes'] + row['bytes'] or 1):.1%}",
        ]
        for row in rows
    )
    return section("Every run", table(("Run", *_COLUMNS, "Sent", "Standing, of all bytes"), cells))
