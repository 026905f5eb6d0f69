"""Positions in a record, and the plane that the simulator puts them on."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave_sim.files.choices import PositionKind, how_to_choose
from hopweave_sim.files.records import Cell, Columns, Names, Record, names
from hopweave_sim.files.text import quoted

EARTH_RADIUS_M = 6_371_008.8
# More than a GPS receiver wanders, and too little to matter to a link of kilometres.
_SAME_PLACE_M = 100

_SEXAGESIMAL = re.compile(
    r"""(-?)([0-9]{1,3}) ?[°º] ?([0-5]?[0-9](?:[.,][0-9]+)?) ?['′’]"""
    r"""(?: ?([0-5]?[0-9](?:[.,][0-9]+)?) ?(?:["″”]|''))?"""
)
_WELL_KNOWN_POINT = re.compile(
    r"(?i)(?:SRID=4326;)?POINT ?Z? ?\( ?(?P<east>[^ ()]+) (?P<north>[^ ()]+)(?: [^ ()]+)? ?\)"
)
_PAIR = re.compile(r"\(?(?P<north>-?\d+\.\d+) ?, ?(?P<east>-?\d+\.\d+)\)?")


class Axes(NamedTuple):
    """A pair of columns that can hold a position."""

    east: Names
    north: Names
    in_degrees: bool
    omits_zeros: bool = False
    """Whether one without the other has it at 0, as in protobuf's JSON."""

    def are_in(self, columns: Columns) -> bool:
        found = columns.has(self.east), columns.has(self.north)
        return any(found) if self.omits_zeros else all(found)


def degrees_under(*prefixes: str, suffixes: Sequence[str] = ("",)) -> Axes:
    """Longitude and latitude by their usual names, after any of the prefixes."""

    def spellings(*words: str) -> Names:
        ends = [s + unit for s in suffixes for unit in ("", "_deg", "_degrees", "_dd", "_wgs84")]
        return names(" ".join(p + w + end for p in prefixes for w in words for end in ends))

    east, north = spellings("longitude", "lon", "lng", "long"), spellings("latitude", "lat", "lati")
    return Axes(east, north, True)


def _either(first: Axes, second: Axes) -> Axes:
    return Axes(first.east + second.east, first.north + second.north, True)


GEOJSON_POINT = Axes(names("geometry.longitude"), names("geometry.latitude"), True)
DEGREES = degrees_under("", "location.", "position.", "coordinates.")
SET = _either(
    degrees_under(
        *names("set configured config manual fixed static site surveyed planned registered")
    ),
    degrees_under("", suffixes=("_set", "_configured", "_manual", "_fixed")),
)
GPS = _either(
    degrees_under("gps.", "gnss.", "gps_position.", "gps_location."),
    degrees_under("", suffixes=("_gps", "_gnss")),
)
METRES = Axes(
    names("x_m x x_metres x_meters easting easting_m east_m position.x location.x"),
    names("y_m y y_metres y_meters northing northing_m north_m position.y location.y"),
    False,
)


class Position(NamedTuple):
    """Longitude and latitude in degrees, or x and y in metres."""

    east: float
    north: float
    in_degrees: bool
    cell: Cell
    """The cell that `east` came from, for messages."""


def read_position(
    record: Record, choices: tuple[Axes, ...], chosen: PositionKind | None, section: str
) -> Position | None:
    """The position in the first pair of columns that the record has, if it is filled in.

    `section` is the scenario's table in which `position` chooses between that and a GPS fix.
    """
    axes, has_gps = _axes_in(record.columns, choices)
    if axes is None:
        return None
    position = _read(record, axes)
    if not has_gps or axes is GPS or not axes.in_degrees or (position and chosen == "set"):
        return position
    # Any other pair is the one that its format means, unless the user says otherwise.
    if position and not chosen and axes not in (DEGREES, SET):
        return position
    fix = _read(record, GPS)
    if not (position and fix) or chosen == "gps":
        return fix or position
    offset_m = project(np.array(fix.north), np.array(fix.east), (position.north, position.east))
    if (distance_m := math.hypot(*offset_m)) > _SAME_PLACE_M:
        raise record.error(
            f"the set position, in {quoted(position.cell.label)}, and the GPS one, in"
            f" {quoted(fix.cell.label)}, are {distance_m:,.0f} m apart: "
            + how_to_choose(f"{section}.position", "set", "gps")
        )
    return position


def read_point(cell: Cell) -> Position | None:
    """A position in one cell: `POINT (8.5 47.3)`, or `47.3, 8.5` with the latitude first."""
    match = _WELL_KNOWN_POINT.fullmatch(cell.text) or _PAIR.fullmatch(cell.text)
    if not match:
        return None
    east, north = (
        replace(cell, text=match[axis], is_json_number=True) for axis in ("east", "north")
    )
    return _on_earth(east, north)


@functools.lru_cache(maxsize=1024)
def _axes_in(columns: Columns, choices: tuple[Axes, ...]) -> tuple[Axes | None, bool]:
    return next((axes for axes in choices if axes.are_in(columns)), None), GPS.are_in(columns)


def _read(record: Record, axes: Axes) -> Position | None:
    east, north = record.only_cell(axes.east), record.only_cell(axes.north)
    if axes.omits_zeros and (given := east or north):
        east, north = east or replace(given, text="0"), north or replace(given, text="0")
    if east is None or north is None:
        return None
    if not axes.in_degrees:
        # On a plane, 0,0 is where people put the first gateway, so it is a real position.
        x_m, y_m = (float(cell.number(-4e7, 4e7, unit="m")) for cell in (east, north))
        return Position(x_m, y_m, False, east)
    return _on_earth(east, north)


def _on_earth(east: Cell, north: Cell) -> Position | None:
    longitude, latitude = _degrees(east, 180, "EW"), _degrees(north, 90, "NS")
    # Network servers store 0,0 for a position that was never set.
    return Position(longitude, latitude, True, east) if longitude or latitude else None


def _degrees(cell: Cell, limit: int, hemispheres: str) -> float:
    text, letter = cell.text, ""
    if sided := re.fullmatch(
        rf"(?i)([{hemispheres}]) ?(\d.*)|([\d.,+].*?) ?([{hemispheres}])", text
    ):
        text, letter = sided[2] or sided[3], (sided[1] or sided[4]).upper()
    if match := _SEXAGESIMAL.fullmatch(text):
        parts = (float((part or "0").replace(",", ".")) for part in match.groups()[1:])
        text = f"{match[1]}{sum(part / 60**n for n, part in enumerate(parts)):.8f}"
    size = float(replace(cell, text=text).number(0 if letter else -limit, limit, unit="°"))
    return -size if letter == hemispheres[1] else size


def check_units(positions: Sequence[Position]) -> None:
    """Refuse a mix of degrees and metres, and degrees under the names x and y."""
    first = positions[0]
    for position in positions:
        if position.in_degrees != first.in_degrees:
            raise position.cell.error(
                f"is not in the unit of line {first.cell.line}: use degrees or metres throughout"
            )
    if first.cell.key != "x":
        return
    # GIS programs call longitude X. Nobody plans a network that is a few metres across.
    points = np.array([position[:2] for position in positions])
    if (
        (np.abs(points) <= (180, 90)).all()
        and np.ptp(points, axis=0).max() < 10
        and (points.round(2) != points).any()
    ):
        raise first.cell.error(
            "could be degrees or metres: name the columns lon and lat, or x_m and y_m"
        )


def centre(latitude: Array, longitude: Array) -> tuple[float, float]:
    """The mean position, also across the 180th meridian, whatever the order of the points."""
    phi, lam = np.radians(latitude), np.radians(longitude)
    x, y, z = map(math.fsum, (np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)))
    return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))


def project(latitude: Array, longitude: Array, origin: tuple[float, float]) -> tuple[Array, Array]:
    """Metres east and north of the origin, in the azimuthal equidistant projection of a sphere."""
    phi, phi_0 = np.radians(latitude), math.radians(origin[0])
    lam = np.radians(longitude - origin[1])
    east = np.cos(phi) * np.sin(lam)
    north = math.cos(phi_0) * np.sin(phi) - math.sin(phi_0) * np.cos(phi) * np.cos(lam)
    up = math.sin(phi_0) * np.sin(phi) + math.cos(phi_0) * np.cos(phi) * np.cos(lam)
    distance_m = EARTH_RADIUS_M * np.arctan2(np.hypot(east, north), up)
    bearing = np.arctan2(east, north)
    return distance_m * np.sin(bearing), distance_m * np.cos(bearing)
