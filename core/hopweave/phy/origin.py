"""A packet's origin: the frequency of any of its bursts, less that burst's hop.

A perfect device's origin is the channel's centre less its grid offset. A real device's carrier
error is many slots, so the origin is all that a receiver can know, and all that it needs.
"""

from typing import Any

import numpy as np

from hopweave.arrays import formula
from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import GRID_STEPS

SAME_ORIGIN_HZ = int(SLOT_HZ / 2)
"""Two measurements this close are of one origin. Packets a slot apart stay two."""

MOST_RESIDUAL_HZ = 32_767
"""35 ppm at 928 MHz."""

_HALF_STEPS = np.array(GRID_STEPS) / 2


@formula
def grid_hz(channel_hz: Any, grid_offsets: Any) -> Any:
    """A perfect device's origin, as int64."""
    return np.int64(np.rint(channel_hz - grid_offsets * SLOT_HZ))


@formula
def nearest_grid(words: Any, channel_hz: Any, origin_hz: Any) -> tuple[Any, Any]:
    """The nearest grid offset that each word allows, and how far above it the origin is, in Hz."""
    half = _HALF_STEPS[words >> 18 & 1]
    slots = np.minimum(np.maximum(np.rint((channel_hz - origin_hz) / SLOT_HZ), -half), half - 1)
    return np.int64(slots), origin_hz - grid_hz(channel_hz, slots)
