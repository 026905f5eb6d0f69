"""The gateways that are online, and which of them are near each other."""

import numpy as np

from hopweave.arrays import Array
from hopweave.pooling.calibrator import Traits
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, FEATURE_SOFT, Status
from hopweave.v1.position_pb2 import Position
from hopweave.wire.table import MalformedError, parse

MAX_GATEWAYS = 100_000
_MOST_REMEMBERED = 20_000
_MAX_STATUS_BYTES = 4096
_EARTH_RADIUS_M = 6_371_000
_NO_ABILITIES = 0, False


class Roster:
    def __init__(self) -> None:
        self._positions: dict[int, Position] = {}
        self._abilities: dict[int, tuple[int, bool]] = {}
        """Features and GNSS. A gateway that has gone offline keeps them."""
        self.noisy: set[int] = set()
        """The gateways whose radios demodulate on demand, and so give fragments with bit errors."""
        self._channels_hz: dict[int, list[int]] = {}
        """Of the gateways that pool soft values."""
        self._nearest: dict[tuple[frozenset[int], int], frozenset[int]] = {}
        self._map: _Map | None = None

    def __len__(self) -> int:
        return len(self._positions)

    def note(self, gateway: int, message: bytes) -> Status | None:
        """Take in a `Status`, and return it unless it is malformed."""
        try:
            if len(message) > _MAX_STATUS_BYTES:
                raise MalformedError(f"a status of {len(message)} bytes")
            status = parse(Status, message)
        except MalformedError as error:
            drop("malformed_message", detail=f"{error}, from {gateway:016x}")
            return None
        before = self._positions.pop(gateway, None)
        if gateway not in self._abilities and len(self._abilities) >= MAX_GATEWAYS:
            drop("roster_full")
        elif status.online:
            self._positions[gateway] = status.position
            self._abilities[gateway] = status.features, status.gnss
            (self.noisy.add if status.channels_hz else self.noisy.discard)(gateway)
            self._channels_hz.pop(gateway, None)
            if status.features & FEATURE_SOFT:
                self._channels_hz[gateway] = list(status.channels_hz)
        elif status.features:
            self._abilities.setdefault(gateway, (status.features, status.gnss))
        if self._positions.get(gateway) != before:
            self._nearest, self._map = {}, None
        return status

    def supports(self, gateway: int, feature: int) -> bool:
        return bool(self._abilities.get(gateway, _NO_ABILITIES)[0] & feature)

    @property
    def has_soft_gateways(self) -> bool:
        return bool(self._channels_hz)

    def gives_soft(self, gateway: int) -> bool:
        """Whether it can be asked for soft values now."""
        return gateway in self._channels_hz and gateway in self._positions

    def channels_hz(self, gateway: int) -> list[int]:
        return self._channels_hz.get(gateway, [])

    def traits(self, gateway: int) -> Traits | None:
        """None for a gateway of which nothing is known."""
        if gateway not in self._abilities:
            return None
        features, gnss = self._abilities[gateway]
        return Traits(gnss=gnss, fixed=not features & FEATURE_CALIBRATION)

    def around(self, gateways: list[int], count: int) -> frozenset[int]:
        """These gateways, and the `count` nearest to each.

        A gateway whose position is unknown counts as near to every other.
        """
        return frozenset(gateways).union(*(self.nearest_to([one], count) for one in gateways))

    def nearest_to(self, gateways: list[int], count: int) -> frozenset[int]:
        """The `count` others that are nearest to all of these at once, and any with no position."""
        key = frozenset(gateway for gateway in gateways if gateway in self._positions), count
        if not key[0]:
            return frozenset(self._positions)
        if (near := self._nearest.get(key)) is None:
            self._map = self._map or _Map(self._positions)
            if len(self._nearest) >= _MOST_REMEMBERED:
                self._nearest.clear()
            near = self._nearest[key] = self._map.nearest(*key)
        return near


class _Map:
    """Positions as points in space: metres if most gateways give them, else degrees on a sphere."""

    def __init__(self, positions: dict[int, Position]) -> None:
        self._euis = np.array(list(positions), np.uint64)
        self._rows = {eui: row for row, eui in enumerate(positions)}
        metres, degrees = (
            np.array([[_given(p, a), _given(p, b)] for p in positions.values()])
            for a, b in (("x_m", "y_m"), ("latitude", "longitude"))
        )
        self._wraps = np.zeros((len(positions), 2))
        if np.isfinite(metres).sum() >= np.isfinite(degrees).sum():
            self._points = metres
            self._wraps[:] = [
                [_given(p, "wrap_x_m"), _given(p, "wrap_y_m")] for p in positions.values()
            ]
        else:
            north, east = np.radians(degrees).T
            axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
            self._points = _EARTH_RADIUS_M * np.column_stack(axes)

    def nearest(self, gateways: frozenset[int], count: int) -> frozenset[int]:
        rows = [self._rows[gateway] for gateway in gateways]
        gaps: Array = np.abs(self._points - self._points[rows, None])
        if (wrap := self._wraps[rows[0]]).min() > 0:
            gaps = np.minimum(gaps % wrap, -gaps % wrap)
        distances = np.einsum("ijk,ijk->j", gaps, gaps)
        near, distances[rows] = np.isnan(distances), np.inf
        last = min(count, len(distances) - 1)
        (close,) = (distances <= np.partition(distances, last)[last]).nonzero()
        close = close if len(close) >= count else np.arange(len(distances))
        near[close[np.argsort(distances[close], kind="stable")[:count]]] = True
        near[rows] = False
        return frozenset(self._euis[near].tolist())


def _given(position: Position, name: str) -> float:
    value: float = getattr(position, name)
    present = name.startswith("wrap") or position.HasField(name)
    return value if present and abs(value) < 1e9 else np.nan
