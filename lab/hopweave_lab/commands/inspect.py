"""`hopweave inspect`."""

import json
from collections import Counter
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from hopweave_sim.files.choices import (
    Choices,
    DateOrder,
    PayloadKind,
    PositionKind,
    RowKind,
    TimeUnit,
)

_ROWS_SHOWN = 10


def _choice(what: str) -> Any:
    return typer.Option(help=what, rich_help_panel="Where a file can be read in two ways")


class Kind(StrEnum):
    SCENARIO = "scenario"
    GATEWAYS = "gateways"
    TRAFFIC = "traffic"


def inspect(
    file: Annotated[Path, typer.Argument(help="A scenario, a gateway list or a traffic log.")],
    kind: Annotated[
        Kind | None, typer.Option(help="What the file is.", show_default="judged from the file")
    ] = None,
    region: Annotated[
        str | None, typer.Option(help="A log's region: EU868, US915 or AU915.")
    ] = None,
    gateways: Annotated[
        Path | None, typer.Option(help="The gateway list that a log's positions are measured from.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every row, as JSON.")] = False,
    time_column: Annotated[str | None, _choice("The column that has the time.")] = None,
    time_unit: Annotated[
        TimeUnit | None, _choice("What times count. `counter` is a gateway's 32-bit µs counter.")
    ] = None,
    date_order: Annotated[DateOrder | None, _choice("How to read 01/02/2025.")] = None,
    payload_is: Annotated[
        PayloadKind | None, _choice("Whether payloads and sizes are the whole frame's.")
    ] = None,
    rows_are: Annotated[RowKind | None, _choice("Whether rows can be of one packet.")] = None,
    position: Annotated[PositionKind | None, _choice("Which of two positions to take.")] = None,
) -> None:
    """Show what Hopweave understands of a file, without running anything.

    Example: hopweave inspect gateways.csv
    """
    from hopweave_sim.files.description import describe_gateways, describe_traffic, kind_of
    from hopweave_sim.files.gateways import read_gateways
    from hopweave_sim.files.traffic import read_traffic

    match kind or (Kind.TRAFFIC if time_column else Kind(kind_of(file))):
        case Kind.SCENARIO:
            found = _describe_scenario(file)
        case Kind.GATEWAYS:
            found = describe_gateways(read_gateways(file, position=position))
        case Kind.TRAFFIC:
            origin = read_gateways(gateways, position=position).origin if gateways else None
            choices = Choices(
                time_column=time_column,
                time_unit=time_unit,
                date_order=date_order,
                payload_is=payload_is,
                rows_are=rows_are,
                position=position,
            )
            log = read_traffic(file, region=region, origin=origin, choices=choices)
            found = describe_traffic(log)
    print(json.dumps(found, indent=2) if as_json else "\n".join(_lines(found)))


def _describe_scenario(path: Path) -> dict[str, Any]:
    from hopweave_sim.files.description import describe_gateways, describe_traffic
    from hopweave_sim.files.gateways import read_gateways
    from hopweave_sim.scenario import load_scenario
    from hopweave_sim.traffic.replay import read_scenario_log

    scenario = load_scenario(path)
    found: dict[str, Any] = {"kind": "scenario", "settings": scenario.model_dump(mode="json")}
    origin = None
    if scenario.gateways.file:
        listed = read_gateways(scenario.gateways.file, position=scenario.gateways.position)
        found["gateways"], origin = describe_gateways(listed), listed.origin
    if scenario.traffic.file:
        log = read_scenario_log(scenario.traffic, scenario.traffic.file, origin)
        found["traffic"] = describe_traffic(log)
    return found


def _lines(found: dict[str, Any]) -> Iterator[str]:
    if found["kind"] == Kind.SCENARIO:
        yield "Scenario, with its defaults filled in:"
        yield from _settings(found["settings"], "  ")
        for part in (Kind.GATEWAYS, Kind.TRAFFIC):
            if part in found:
                yield ""
                yield from _lines(found[part])
        return
    rows = found["rows"]
    yield f"Format: {found['format']}."
    if found["kind"] == Kind.GATEWAYS:
        yield f"Gateways: {len(rows):,}. Skipped for having no position: {found['skipped']:,}."
        if found["origin"]:
            yield "Metres are east and north of {:.5f}, {:.5f}.".format(*found["origin"])
    else:
        yield (
            f"Uplinks: {len(rows):,} over {rows[-1]['time_s']:,.1f} s."
            f" Skipped as not LR-FHSS: {found['skipped']:,}."
        )
        if found["merged"]:
            yield f"Merged as further receptions of a packet: {found['merged']:,}."
        for value, label in found["columns"].items():
            yield f"  {value:<19} from {label!r}"
        counts = Counter(row["data_rate"] for row in rows)
        yield ", ".join(f"{rate}: {count:,}" for rate, count in counts.most_common())
    yield from _table(rows)


def _settings(table: dict[str, Any], prefix: str) -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {json.dumps(value, ensure_ascii=False)}"


def _table(rows: list[dict[str, Any]]) -> Iterator[str]:
    """The first rows, without the columns that the file does not fill."""
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    body = [["-" if row[k] is None else str(row[k]) for k in keys] for row in rows[:_ROWS_SHOWN]]
    widths = [max(map(len, column)) for column in zip(keys, *body, strict=True)]
    for cells in (keys, *body):
        yield "  " + "  ".join(map(str.ljust, cells, widths)).rstrip()
    if len(rows) > _ROWS_SHOWN:
        yield f"  and {len(rows) - _ROWS_SHOWN:,} more (--json prints them all)"
