"""Where the gateways stand."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave_sim.files.choices import PositionKind
from hopweave_sim.files.gateways import read_gateways
from hopweave_sim.ground import Hull, Torus
from hopweave_sim.scenario.radio import MAX_GATEWAYS, GatewaySettings
from hopweave_sim.seeding import Stream, generator

_LOCAL_EUI = 0x02 << 56
"""The bit that marks an EUI as locally administered, so that it is no real gateway's."""


@dataclass(frozen=True, kw_only=True)
class Gateways:
    euis: list[int]
    names: list[str]
    x_m: Array
    y_m: Array
    ground: Torus | Hull
    latitude: Array | None = None
    longitude: Array | None = None
    origin: tuple[float, float] | None = None
    """The latitude and longitude of x = y = 0."""

    def __len__(self) -> int:
        return len(self.euis)

    @property
    def torus_m(self) -> tuple[float, float] | None:
        ground = self.ground
        return (ground.width_m, ground.height_m) if isinstance(ground, Torus) else None

    @property
    def density_per_m2(self) -> float:
        return len(self) / self.ground.area_m2

    def distances_m(self, x_m: Array, y_m: Array) -> Array:
        """From points [n] to every gateway: [n, gateways]."""
        return self.ground.length_m(x_m[:, None] - self.x_m, y_m[:, None] - self.y_m)


def place_gateways(settings: GatewaySettings, seed: int) -> Gateways:
    if settings.file:
        return _from_file(settings.file, settings.position)
    count, area_m2 = settings.count, settings.area_km2 * 1e6
    torus = Torus(math.sqrt(area_m2), math.sqrt(area_m2))
    if settings.layout == "poisson":
        points_m = torus.draw(generator(seed, Stream.LAYOUT), count)
    elif rows := _honeycomb_rows(count):
        torus, points_m = _honeycomb(rows, count // rows, area_m2)
    else:
        points_m = _widest_lattice(count) * torus.width_m
    numbers = range(1, count + 1)
    return Gateways(
        euis=[_LOCAL_EUI | number for number in numbers],
        names=[f"gateway-{number:0{len(str(count))}}" for number in numbers],
        x_m=points_m[:, 0],
        y_m=points_m[:, 1],
        ground=torus,
    )


def _honeycomb_rows(count: int) -> int | None:
    """The rows of the squarest honeycomb that closes on a torus, unless it is a narrow strip."""

    def stretch(rows: int) -> float:
        return abs(math.log2(rows * rows / count * math.sqrt(3) / 2))

    fitting = [rows for rows in range(2, count + 1, 2) if count % rows == 0 and stretch(rows) <= 1]
    return min(fitting, key=stretch, default=None)


def _honeycomb(rows: int, columns: int, area_m2: float) -> tuple[Torus, Array]:
    spacing_m = math.sqrt(area_m2 / (rows * columns) / (math.sqrt(3) / 2))
    pitch_m = spacing_m * math.sqrt(3) / 2
    row, column = np.divmod(np.arange(rows * columns), columns)
    x_m, y_m = (column + 0.25 + row % 2 / 2) * spacing_m, (row + 0.5) * pitch_m
    return Torus(columns * spacing_m, rows * pitch_m), np.stack([x_m, y_m], axis=1)


def _widest_lattice(count: int) -> Array:
    """Of the lattices (k · step, k) / count on the unit torus, the one nearest a honeycomb."""
    k = np.arange(count)

    def closest(step: int) -> int:
        x, y = k[1:] * step % count, k[1:]
        squares = np.minimum(x, count - x) ** 2 + np.minimum(y, count - y) ** 2
        return int(squares.min(initial=count * count))

    step = max(range(count // 2 + 1), key=closest)
    return (np.stack([k * step % count, k], axis=1) + 0.5) / count


def _from_file(path: Path, position: PositionKind | None) -> Gateways:
    listed = read_gateways(path, position=position)
    if len(listed.names) > MAX_GATEWAYS:
        raise HopweaveError(f"{path}: more than {MAX_GATEWAYS:,} gateways")
    return Gateways(
        euis=_unique_euis(listed.names, listed.euis),
        names=listed.names,
        x_m=listed.x_m,
        y_m=listed.y_m,
        ground=Hull(np.stack([listed.x_m, listed.y_m], axis=1)),
        latitude=listed.latitude,
        longitude=listed.longitude,
        origin=listed.origin,
    )


def _unique_euis(names: Sequence[str], listed: Sequence[int | None]) -> list[int]:
    """A missing or repeated EUI is derived from the name, so that it survives edits to the list."""
    reserved = set(listed)
    euis: dict[int, None] = {}
    for name, eui in zip(names, listed, strict=True):
        if not eui or eui in euis:
            eui = _LOCAL_EUI | int.from_bytes(hashlib.sha256(name.encode()).digest()[:6])
            while eui in euis or eui in reserved:
                eui += 1
        euis[eui] = None
    return list(euis)
