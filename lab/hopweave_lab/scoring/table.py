"""The closing table: pooling beside the single-gateway baselines."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TextIO

from rich.console import Group
from rich.text import Text

from hopweave_lab.terminal import console, number_table

COLUMNS = ("Reception", "Packets", "Of sent", "Over any gateway")


class Row(NamedTuple):
    reception: str
    packets: str
    share: str
    gain: str


def reception_rows(summary: Mapping[str, Any]) -> list[Row]:
    """What was sent, then what each way of receiving it yields."""
    packets, baselines = summary["packets"], summary["baselines"]
    sent, alone = packets["sent"], baselines["any_gateway"]

    def row(label: str, count: int, over: int = 0) -> Row:
        share = f"{count / sent:.1%}" if sent else ""
        return Row(label, f"{count:,}", share, f"{count / over:.2f}×" if over else "")

    rows = [
        row("Sent", sent),
        row("Nearest gateway alone", baselines["nearest"]),
        row("Any one gateway alone", alone),
        row("Pooled: enough fragments heard", packets["threshold_reached"], alone),
        row("Pooled: decodable", packets["decodable"], alone),
    ]
    if "soft_decodable" in packets:
        alone = baselines["soft_any_gateway"]
        rows.append(row("Soft: any one gateway alone", alone))
        rows.append(row("Soft, pooled: decodable", packets["soft_decodable"], alone))
    if "delivered" in packets:
        rows.append(row("Pooled: delivered", packets["delivered"], alone))
    return rows


def print_summary(summary: Mapping[str, Any], file: TextIO | None = None) -> None:
    table = number_table(COLUMNS, reception_rows(summary))
    table.rows[-1].style = "bold"
    console(file=file).print(Group(table, *_notes(summary)))


def _notes(summary: Mapping[str, Any]) -> list[Text]:
    notes = []
    packets = summary["packets"]
    faults = {kind: packets[kind] for kind in ("wrong", "duplicated") if kind in packets}
    if faults:
        notes.append(Text(f" Uplinks: {_counts(faults)}", "red" if any(faults.values()) else ""))
    if saved := packets.get("saved_by_soft"):
        notes.append(Text(f" Saved by soft pooling: {saved:,}"))
    if gave_up := {why: count for why, count in summary.get("gave_up", {}).items() if count}:
        notes.append(Text(f" Gave up: {_counts(gave_up)}"))
    if faults and summary.get("scenario", {}).get("channel", {}).get("model") == "waveform":
        notes.append(Text(" Only the last row is measured on samples. The others are a model's."))
    backhaul = summary.get("backhaul", {})
    if "bytes" in backhaul:
        each = backhaul.get("bytes_per_delivered_packet")
        tail = f", {each:,.0f} per delivered packet" if each else ""
        notes.append(Text(f" Backhaul: {backhaul['bytes']:,} bytes{tail}"))
    return notes


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,.0f} {name.replace('_', ' ')}" for name, count in counts.items())
