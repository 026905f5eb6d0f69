"""The parts of a report that are drawn from `summary.json`."""

from collections.abc import Mapping
from typing import Any

from hopweave_lab.html.charts import Bar, bars
from hopweave_lab.html.markup import Markup, note, row, section, table, tag, tile
from hopweave_lab.scoring.table import COLUMNS, reception_rows
from hopweave_lab.traffic.packet_trace import LOSS_REASONS


def headline(summary: Mapping[str, Any]) -> Markup:
    sent, *rows, pooled = reception_rows(summary)
    alone = [row for row in rows if row.reception.endswith("one gateway alone")][-1]
    verb = "delivered" if "delivered" in summary["packets"] else "decodable"
    return row(
        tile(sent.packets, "packets sent"),
        tile(alone.share or "–", "decodable at one gateway"),
        tile(pooled.share or "–", f"{verb} by pooling"),
        tile(pooled.gain or "–", "as many packets by pooling"),
    )


def reception_section(summary: Mapping[str, Any]) -> Markup:
    packets, baselines = summary["packets"], summary["baselines"]
    sent, rows = packets["sent"], reception_rows(summary)
    ideal = packets.get("soft_decodable", packets["decodable"])
    compared = (
        ("Nearest gateway", baselines["nearest"], "sky"),
        ("Any one gateway", baselines.get("soft_any_gateway", baselines["any_gateway"]), "blue"),
        ("Pooled", packets.get("delivered", ideal), "orange"),
    )
    shares = [Bar(name, n, f"{n / sent:.1%}" if sent else "–", tone) for name, n, tone in compared]
    method = note("Every row is from the same bursts. One gateway gets the same decoder.")
    return section("Pooling and the baselines", bars(shares), table(COLUMNS, rows), method)


def loss_table(reasons: Mapping[str, int], more: Mapping[str, int] | None = None) -> Markup:
    """Counts by the controller's reason. `more` has others, by their own sentences."""
    counts = {LOSS_REASONS.get(name, name): n for name, n in reasons.items()} | dict(more or {})
    rows = [(why, f"{n:,}") for why, n in sorted(counts.items(), key=lambda item: -item[1]) if n]
    return table(("Reason", "Packets"), rows) if rows else tag("p", "None was lost.")


def scenario_section(summary: Mapping[str, Any]) -> Markup:
    rows = []
    for name, value in summary["scenario"].items():
        inner = value.items() if isinstance(value, dict) else [("", value)]
        rows += [(f"{name}.{key}".rstrip("."), v) for key, v in inner if v not in (None, [])]
    settings = table(("Key", "Value"), rows)
    return section("Scenario", tag("details", tag("summary", "Every setting"), settings))
