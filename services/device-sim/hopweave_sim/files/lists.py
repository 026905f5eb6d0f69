"""Which program wrote a gateway list's record, and so where its values are."""

import functools
from dataclasses import dataclass, replace

from hopweave_sim.files import positions
from hopweave_sim.files.positions import Axes, degrees_under
from hopweave_sim.files.records import Columns, Fit, Names, names, under


@dataclass(frozen=True, kw_only=True)
class ListLayout:
    program: str | None = None
    """The format's name, for people. None if the keys were guessed from their names."""
    axes: tuple[Axes, ...]
    point: Names
    """A position in one cell, for a list that has no axes."""
    eui: Names
    id: Names
    name: Names
    """The best first, down to ids and EUIs."""
    other_name: Names
    """Better than an id that is only a number or an EUI."""
    description: Names


_EUI = names("eui gateway_eui gw_eui ids.eui eui_id eui64")
_ID = names("gateway_id ids.gateway_id gw_id gateway gw id")
_PLACES = "site station display host location place friendly hotspot mast tower antenna"
_WRAPPED = under("owner", "name gateway_name gateway_id id eui gateway_eui")
_GUESSED = ListLayout(
    axes=(
        positions.GEOJSON_POINT,
        degrees_under("antennas.0.location.", "antennas.location.", "gateway.", "gw."),
        positions.DEGREES,
        positions.SET,
        positions.GPS,
        positions.METRES,
    ),
    point=names("wkt geometry geom lat_lon lat_lng lat_long location position"),
    eui=(*_EUI, *under("owner", "eui gateway_eui")),
    id=(*_ID, *_EUI, *names("device_id feature.id mac gateway_mac outer.key"), *_WRAPPED[2:]),
    name=(
        *names("name gateway_name gw_name"),
        *_ID,
        *_EUI,
        *names("label site site_name station device_id feature.id"),
        *_WRAPPED,
    ),
    other_name=(
        *under(_PLACES, "name"),
        *under("name name_of", f"gateway {_PLACES}"),
        *under("attributes properties info meta metadata", "name"),
        *names("title nom nombre bezeichnung standort"),
    ),
    description=names("description desc attributes.description outer.key mac gateway_mac"),
)
_LOCATION = Axes(names("location.longitude"), names("location.latitude"), True, omits_zeros=True)
_ANTENNA = Axes(
    names("antennas.0.location.longitude"), names("antennas.0.location.latitude"), True, True
)


def _geojson(columns: Columns) -> ListLayout | None:
    return replace(_GUESSED, program="GeoJSON") if positions.GEOJSON_POINT.are_in(columns) else None


def _things_stack(columns: Columns) -> ListLayout | None:
    """Its API's `Gateway`, from the console, `ttn-lw-cli` or HTTP."""
    if not columns.has(names("ids.gateway_id")):
        return None
    return _from_protobuf(columns, "The Things Stack gateways", _ANTENNA)


def _chirpstack(columns: Columns) -> ListLayout | None:
    """Its API's `Gateway` and `GatewayListItem`, and the table `gateway` in its database."""
    is_listed = columns.has(names("gateway_id id mac")) and columns.has(names("name"))
    if is_listed and columns.has(names("network_server_id")):
        return _from_protobuf(columns, "ChirpStack 3 gateways", _LOCATION)
    is_api = not columns.is_table and "gatewayId" in columns.labels and _LOCATION.are_in(columns)
    if is_api or (columns.has(names("gateway_id")) and columns.has(names("tenant_id"))):
        return _from_protobuf(columns, "ChirpStack 4 gateways", _LOCATION)
    return None


def _lorawan_server(columns: Columns) -> ListLayout | None:
    axes = degrees_under("gpspos.")
    if not axes.are_in(columns):
        return None
    name = (*names("name desc mac"), *_GUESSED.name)
    return replace(_GUESSED, program="lorawan-server gateways", axes=(axes,), name=name)


def _from_protobuf(columns: Columns, program: str, axes: Axes) -> ListLayout:
    """A gateway on the equator or in Greenwich has one coordinate, and no key for the other."""
    own = () if columns.is_table else (axes,)
    return replace(_GUESSED, program=program, axes=(*_GUESSED.axes, *own))


@functools.lru_cache(maxsize=1024)
def layout_of(columns: Columns) -> ListLayout:
    readers = (_geojson, _things_stack, _chirpstack, _lorawan_server)
    layout = next(filter(None, (reader(columns) for reader in readers)), _GUESSED)
    if not any(axes.are_in(columns) for axes in layout.axes):
        layout = replace(layout, axes=_prefixed_axes(columns))
    return replace(layout, axes=tuple(axes for axes in layout.axes if axes.are_in(columns)))


def fit_as_gateway(columns: Columns) -> Fit:
    layout = layout_of(columns)
    if layout.axes:
        return Fit.POSITION
    return (
        Fit.HINT if layout.program or (columns.is_table and columns.has(layout.point)) else Fit.NONE
    )


def _prefixed_axes(columns: Columns) -> tuple[Axes, ...]:
    """A table's only pair of columns such as `antenna_lat` and `antenna_lon`."""
    if not columns.is_table:
        return ()
    ends = ("latitude", "lat")
    prefixes = {
        key.removesuffix(end) for key in columns.places for end in ends if key.endswith(end)
    }
    pairs = [axes for axes in map(degrees_under, prefixes) if axes.are_in(columns)]
    return tuple(pairs) if len(pairs) == 1 else ()
