"""What a network server must know of a scenario, whichever server it is."""

import math
from dataclasses import dataclass

import numpy as np

from hopweave.errors import HopweaveError
from hopweave.wire.topics import format_eui
from hopweave_sim.layout import Gateways
from hopweave_sim.lorawan import Device
from hopweave_sim.simulation import Simulation

Degrees = tuple[float, float]
"""Latitude and longitude."""

_EARTH_RADIUS_M = 6_371_000


@dataclass(frozen=True)
class Site:
    eui: str
    name: str
    latitude: float
    longitude: float


@dataclass(frozen=True, kw_only=True)
class Inventory:
    region: str
    channels_hz: list[int]
    sites: list[Site]
    devices: list[Device]
    first_counters: list[int]
    """Each device's lowest frame counter. A frame has only the low 16 bits of it."""

    @classmethod
    def of(cls, simulation: Simulation, origin: Degrees | None = None) -> "Inventory":
        """`origin` is where x = y = 0 lies, for gateways that have only metres."""
        return cls(
            region=_region(simulation.channels_hz),
            channels_hz=simulation.channels_hz,
            sites=_sites(simulation.gateways, origin),
            devices=simulation.devices,
            first_counters=_first_counters(simulation),
        )


def parse_degrees(text: str) -> Degrees:
    try:
        latitude, longitude = map(float, text.split(","))
    except ValueError:
        latitude = longitude = math.nan
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        raise HopweaveError(f"{text!r} is not a place: write LATITUDE,LONGITUDE, as in 47.37,8.54")
    return latitude, longitude


def _region(channels_hz: list[int]) -> str:
    regions = {"EU868" if hz < 900e6 else "US915" if hz < 915e6 else "AU915" for hz in channels_hz}
    if len(regions) > 1:
        raise HopweaveError(
            f"the traffic is in {' and '.join(sorted(regions))}, and a device has only one region"
        )
    return regions.pop()


def _sites(gateways: Gateways, origin: Degrees | None) -> list[Site]:
    if gateways.latitude is None or gateways.longitude is None:
        metres = zip(gateways.x_m.tolist(), gateways.y_m.tolist(), strict=True)
        places = [_offset(origin or (0, 0), east_m, north_m) for east_m, north_m in metres]
    elif origin:
        raise HopweaveError("--origin is for gateways in metres, and these have their own degrees")
    else:
        places = list(zip(gateways.latitude.tolist(), gateways.longitude.tolist(), strict=True))
    return [
        Site(format_eui(eui), name, *place)
        for eui, name, place in zip(gateways.euis, gateways.names, places, strict=True)
    ]


def _offset(origin: Degrees, east_m: float, north_m: float) -> Degrees:
    """The end of a great circle's arc of that length and bearing."""
    phi = math.radians(origin[0])
    arc, bearing = math.hypot(east_m, north_m) / _EARTH_RADIUS_M, math.atan2(east_m, north_m)
    east, north, up = (
        math.sin(arc) * math.sin(bearing),
        math.sin(arc) * math.cos(bearing),
        math.cos(arc),
    )
    outward = up * math.cos(phi) - north * math.sin(phi)
    polar = up * math.sin(phi) + north * math.cos(phi)
    latitude = math.degrees(math.atan2(polar, math.hypot(east, outward)))
    longitude = math.remainder(origin[1] + math.degrees(math.atan2(east, outward)), 360)
    return round(latitude, 7), round(longitude, 7)


def _first_counters(simulation: Simulation) -> list[int]:
    if not simulation.scenario.traffic.file:
        return [0] * len(simulation.devices)
    lowest = np.full(len(simulation.devices), 2**32 - 1)
    for chunk in simulation.chunks():
        np.minimum.at(lowest, chunk.packets.sender, chunk.packets.frame_counter)
    counters: list[int] = lowest.tolist()
    return counters
