"""Gateway lists: from a file's records to named places on a plane."""

import base64
import logging
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hopweave.arrays import Array
from hopweave_sim.files import positions
from hopweave_sim.files.choices import PositionKind
from hopweave_sim.files.formats import read_records
from hopweave_sim.files.lists import fit_as_gateway, layout_of
from hopweave_sim.files.records import Record
from hopweave_sim.files.text import FileError, quoted

log = logging.getLogger(__name__)

_EUI_FORM = re.compile(r"(?i)'?(?:eui-|0x|\\{1,2}x)?((?:[0-9a-f]{2}[-: ]?){7}[0-9a-f]{2})")
_EXPECTED = "latitude and longitude, or x and y in metres"
_MAX_WARNINGS = 5
_FAR_M = 1e6


@dataclass(frozen=True)
class GatewayList:
    """The gateways that have a position, in the file's order. Arrays are float64, one per name."""

    names: list[str]
    """All different, and free of control characters."""
    euis: list[int | None]
    """All different, where the file gives them."""
    x_m: Array
    y_m: Array
    origin: tuple[float, float] | None
    """The latitude and longitude of x = y = 0. None, like the next two, for a file in metres."""
    latitude: Array | None
    longitude: Array | None
    skipped: int
    """How many had no position."""
    format: str


def read_gateways(path: Path | str, *, position: PositionKind | None = None) -> GatewayList:
    """Read a gateway list. Gateways with no position are skipped, with a warning."""
    path = Path(path)
    placed: list[Record] = []
    points: list[positions.Position] = []
    unplaced: list[Record] = []
    for record in read_records(path, fit_as_gateway, _EXPECTED):
        if point := _position(record, position):
            placed.append(record)
            points.append(point)
        else:
            unplaced.append(record)
    if not placed:
        if not unplaced:
            raise FileError(path, None, "the file lists no gateways")
        raise unplaced[0].error(f"no gateway has a position: expected {_EXPECTED}")
    positions.check_units(points)
    _warn(unplaced, "has no position, and is skipped")

    east, north = np.array([point[:2] for point in points]).T.copy()
    origin = positions.centre(north, east) if points[0].in_degrees else None
    x_m, y_m = positions.project(north, east, origin) if origin else (east, north)
    far = np.hypot(x_m - np.median(x_m), y_m - np.median(y_m)) > _FAR_M
    _warn([placed[i] for i in np.flatnonzero(far)], "is over 1,000 km from most of the others")
    return GatewayList(
        names=_distinct_names(placed),
        euis=_distinct_euis(placed),
        x_m=x_m,
        y_m=y_m,
        origin=origin,
        latitude=north if origin else None,
        longitude=east if origin else None,
        skipped=len(unplaced),
        format=_format(placed[0]),
    )


def _position(record: Record, chosen: PositionKind | None) -> positions.Position | None:
    layout = layout_of(record.columns)
    if layout.axes:
        return positions.read_position(record, layout.axes, chosen, "gateways")
    cell = record.cell(layout.point)
    return positions.read_point(cell) if cell else None


def _format(record: Record) -> str:
    syntax = record.source.syntax
    if syntax == "KML":
        return syntax
    return layout_of(record.columns).program or f"{syntax}, by the names of its columns"


def _name(record: Record) -> str:
    layout = layout_of(record.columns)
    cell = record.cell(layout.name)
    # An EUI or a row's number is a name only for want of a better one.
    if not cell or (
        cell.key in layout.id and (cell.text.isdigit() or _EUI_FORM.fullmatch(cell.text))
    ):
        cell = record.cell(layout.other_name) or cell or record.cell(layout.description)
    letters = re.sub(r"^\\{1,2}x(?=[0-9a-f]{16}$)", "", cell.text) if cell else ""
    # The two joiners are part of the spelling in Persian and in Indic scripts.
    text = "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in letters)
    return " ".join(text.split())


def _distinct_names(records: list[Record]) -> list[str]:
    taken: dict[str, None] = {}
    copies: Counter[str] = Counter()
    renamed = []
    for number, record in enumerate(records, 1):
        name = stem = _name(record) or f"gateway-{number}"
        while name in taken:
            copies[stem] += 1
            name = f"{stem} ({copies[stem] + 1})"
        if name != stem:
            renamed.append(record)
        taken[name] = None
    _warn(renamed, "repeats an earlier name, and is kept as another gateway with a number added")
    return list(taken)


def _distinct_euis(records: list[Record]) -> list[int | None]:
    euis: list[int | None] = []
    taken: set[int] = set()
    repeats, damaged = [], []
    for record in records:
        eui = _eui(record)
        if eui is None:
            # eui_id is left out because The Things Network's lists put free names there too.
            if (cell := record.cell(layout_of(record.columns).eui)) and cell.key != "euiid":
                damaged.append(record)
        elif eui in taken:
            repeats.append(record)
            eui = None
        else:
            taken.add(eui)
        euis.append(eui)
    _warn(damaged, "has an EUI that is not 16 hex digits, and is kept without it")
    _warn(repeats, "repeats an earlier EUI, and is kept without it")
    return euis


def _eui(record: Record) -> int | None:
    layout = layout_of(record.columns)
    for cell in filter(
        None, (record.cell((key,)) for key in (*layout.eui, *layout.name, *layout.id))
    ):
        if match := _EUI_FORM.fullmatch(cell.text):
            return int(re.sub("[-: ]", "", match[1]), 16)
        # ChirpStack 3 writes it as protobuf's JSON writes all bytes.
        if cell.key == "gatewayid" and re.fullmatch("[A-Za-z0-9+/]{11}=", cell.text):
            return int.from_bytes(base64.b64decode(cell.text))
    return None


def _warn(records: list[Record], what: str) -> None:
    for record in records[:_MAX_WARNINGS]:
        gateway = f"gateway {quoted(name)}" if (name := _name(record)) else "a gateway"
        log.warning("%s, line %d: %s %s", record.source.path, record.line, gateway, what)
    if (more := len(records) - _MAX_WARNINGS) > 0:
        log.warning("%s: the same goes for %d more", records[0].source.path, more)
