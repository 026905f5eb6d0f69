"""A study's tables, which the terminal, the report and `tables.md` share."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hopweave_lab.studies.overhead import axes
from hopweave_lab.studies.overhead.figures import LATENCY, MEGABYTES, SCHEMES
from hopweave_lab.studies.overhead.plan import BASE, LIGHT
from hopweave_lab.studies.overhead.rows import Row
from hopweave_lab.traffic.backhaul.shares import Kind

_WITHOUT_IP, _WITH_IP = "total_bytes_per_delivered_packet", "ip_bytes_per_delivered_packet"
_STEADY = "steady_ip_bytes_per_delivered_packet"
COST_HEADINGS = ("Bytes per packet", "With IP", "Delivered", "p99 after end (ms)")
_CASES = {BASE: "The scenario as it is", LIGHT: "Light traffic"}
_KINDS = {
    "Packets that a gateway decoded": (Kind.PACKET,),
    "Headers": (Kind.HEADER,),
    "Orders and releases": (Kind.ORDER, Kind.RELEASE),
    "Fragments": (Kind.FRAGMENT,),
    "Soft values": (Kind.SOFT,),
    "Calibration": (Kind.CALIBRATION,),
    "Repair and acknowledgements": (Kind.REPAIR, Kind.RESYNC, Kind.ACKNOWLEDGEMENT),
}


class Table(NamedTuple):
    title: str
    headings: Sequence[str]
    cells: list[list[str]]


def main_tables(rows: Sequence[Row]) -> list[Table]:
    tables = [*(_case(rows, point) for point in _CASES), _month(rows)]
    return [table for table in tables if table.cells]


def all_tables(rows: Sequence[Row]) -> list[Table]:
    return main_tables(rows) + [t for t in (_kinds(rows), _changes(rows)) if t.cells]


def markdown(rows: Sequence[Row]) -> str:
    lines = []
    for title, headings, cells in all_tables(rows):
        rule = ["---", *["--:"] * (len(headings) - 1)]
        lines += [f"## {title}", ""]
        lines += [*(f"| {' | '.join(line)} |" for line in (headings, rule, *cells)), ""]
    return "\n".join(lines)


def at(rows: Sequence[Row], point: str) -> list[Row]:
    """In the order of the schemes."""
    return [r for name in SCHEMES for r in rows if (r["point"], r["scheme"]) == (point, name)]


def cost_cells(row: Row) -> list[str]:
    """Under `COST_HEADINGS`."""
    return [
        _cell(row, _WITHOUT_IP),
        _ip_cell(row, _WITH_IP),
        _cell(row, "delivered_share", ".1%"),
        _cell(row, LATENCY),
    ]


def _cell(row: Row, column: str, form: str = ",.0f") -> str:
    return "" if row.get(column) is None else f"{row[column]:{form}}"


def _ip_cell(row: Row, column: str, form: str = ",.0f") -> str:
    cell = _cell(row, column, form)
    return f"{cell} (estimate)" if cell and not row["ip_measured"] else cell


def _case(rows: Sequence[Row], point: str) -> Table:
    own, secured = at(rows, point), {row["scheme"]: row for row in at(rows, f"{point}-tls")}
    with_tls = [secured.get(row["scheme"], {}) for row in own]
    columns = {
        "Forwarding": [SCHEMES[row["scheme"]].label for row in own],
        "Bytes per packet": [_cell(row, _WITHOUT_IP) for row in own],
        "With IP": [_ip_cell(row, _WITH_IP) for row in own],
        "With IP and TLS": [_ip_cell(row, _WITH_IP) for row in with_tls],
        "Steady, with IP": [_ip_cell(row, _STEADY) for row in own],
        "Steady, with IP and TLS": [_ip_cell(row, _STEADY) for row in with_tls],
        "Delivered": [f"{row['delivered']:,} of {row['sent']:,}" for row in own],
        "p99 after end (ms)": [_cell(row, LATENCY) for row in own],
    }
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    lines = [list(line) for line in zip(*filled.values(), strict=True)]
    return Table(_CASES[point], list(filled), lines)


def _month(rows: Sequence[Row]) -> Table:
    monthly = [row for row in rows if row["rate"] is not None and row[MEGABYTES] is not None]
    schemes = [name for name in SCHEMES if any(row["scheme"] == name for row in monthly)]
    cells = []
    for point in dict.fromkeys(row["point"] for row in sorted(monthly, key=lambda r: r["rate"])):
        own = {row["scheme"]: row for row in at(monthly, point)}
        # A slowed `literal` has other packets than the rest, and comes first.
        row = [*own.values()][-1]
        label = f"{row['rate']:.4g}" if row["rate"] else "Idle"
        label += ", TLS" * row["tls"]
        label += {True: ", soft pooling", False: ", soft receiver only"}.get(
            row["soft_pooling"], ""
        )
        sent = f"{row['steady_packets_per_s_per_gateway']:.3g}"
        cells.append([label, sent, *(_monthly(own[s]) if s in own else "" for s in schemes)])
    return Table(
        "MB per gateway and month, with IP (and thousands of packets delivered)",
        ["Packets a second per gateway", "As sent", *(SCHEMES[name].label for name in schemes)],
        cells,
    )


def _monthly(row: Row) -> str:
    size = _ip_cell(row, MEGABYTES, ",.1f" if row[MEGABYTES] < 100 else ",.0f")
    return f"{size} ({row['delivered_per_gateway_month'] / 1000:,.0f})" if row["rate"] else size


def _kinds(rows: Sequence[Row]) -> Table:
    runs = [row for point in _CASES for row in at(rows, point) if row["run"] and row["delivered"]]
    columns = [[f"{size / row['delivered']:,.0f}" for size in _parts(row)] for row in runs]
    labels = [*_KINDS, "Connecting, statuses and keep-alives", "IP and TCP headers"]
    return Table(
        "Bytes per delivered packet, by what they carry",
        ["Content", *(row["scheme"] + ", light" * (row["point"] == LIGHT) for row in runs)],
        [list(line) for line in zip(labels, *columns, strict=True)] if runs else [],
    )


def _parts(row: Row) -> Iterator[int]:
    named = [sum(row[f"{kind}_bytes"] for kind in kinds) for kinds in _KINDS.values()]
    total = row["bytes"] + row["standing_bytes"]
    yield from (*named, total - sum(named), row["ip_bytes"] - total)


def _changes(rows: Sequence[Row]) -> Table:
    shown_above = (*_CASES, axes.RATE, axes.TLS)
    changed = (row for row in rows if row["run"] and row["axis"] not in shown_above)
    cells = [[f"{row['point']}, {row['scheme']}", *cost_cells(row)] for row in changed]
    return Table("One thing changed at a time", ["Run", *COST_HEADINGS], cells)
