"""Gateways as pictures know them: a name that is safe to draw, a place, a state and traffic."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array
from hopweave.v1.forwarding_pb2 import Status
from hopweave.wire.topics import format_eui

_MAX_NAME = 80
_FARTHEST_M = 1e8
_METRES_PER_DEGREE = 111_195


@dataclass
class Site:
    eui: int
    name: str = ""
    metres: tuple[float, float] | None = None
    degrees: tuple[float, float] | None = None
    """Longitude, then latitude."""
    torus_m: tuple[float, float] | None = None
    online: bool = True
    traffic: int = 0

    @property
    def label(self) -> str:
        """Control characters could reorder or hide the text around a name."""
        name = "".join(c if c.isprintable() else " " for c in self.name[:_MAX_NAME])
        return name.strip() or format_eui(self.eui)

    @property
    def short_label(self) -> str:
        """Names in a fleet often differ only at the end, so the middle is what goes."""
        label = self.label
        return label if len(label) <= 17 else f"{label[:10]}…{label[-6:]}"

    def update(self, status: Status) -> None:
        """A last will was written before the gateway knew its name and place, so those stay."""
        self.online = status.online
        if status.online or not self.name:
            self.name = status.name[:_MAX_NAME] or self.name
        if not status.HasField("position"):
            return
        at = status.position
        # These comparisons are false for NaN too.
        planar = at.HasField("x_m") and at.HasField("y_m")
        planar = planar and abs(at.x_m) < _FARTHEST_M and abs(at.y_m) < _FARTHEST_M
        on_earth = at.HasField("latitude") and at.HasField("longitude")
        on_earth = on_earth and abs(at.latitude) <= 90 and abs(at.longitude) <= 180
        wraps = 1 <= at.wrap_x_m < _FARTHEST_M and 1 <= at.wrap_y_m < _FARTHEST_M
        self.metres = (at.x_m, at.y_m) if planar else None
        self.degrees = (at.longitude, at.latitude) if on_earth else None
        self.torus_m = (at.wrap_x_m, at.wrap_y_m) if planar and wraps else None


def project(sites: Sequence[Site]) -> tuple[list[Site], Array]:
    """The sites that fit on one plane, in the unit that most give, and their metres [n, 2]."""
    planar, on_earth = [s for s in sites if s.metres], [s for s in sites if s.degrees]
    if len(planar) >= len(on_earth):
        return planar, np.array([site.metres for site in planar], float).reshape(-1, 2)
    longitude, latitude = np.array([site.degrees for site in on_earth]).T
    east = ((longitude - longitude[0] + 180) % 360 - 180) * np.cos(np.radians(latitude.mean()))
    return on_earth, np.column_stack([east, latitude]) * _METRES_PER_DEGREE
