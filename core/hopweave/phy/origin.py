"""A packet's origin: the frequency of any of its bursts, less that burst's hop.

A perfect device's origin is the channel's centre less its grid offset. A real device's carrier
error is many slots, so the origin is all that a receiver can know, and all that it needs.
"""

from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import Header

SAME_ORIGIN_HZ = int(SLOT_HZ / 2)
"""Two measurements this close are of one origin. Packets a slot apart stay two."""

MOST_RESIDUAL_HZ = 32_767
"""35 ppm at 928 MHz."""


def grid_hz(channel_hz: Any, grid_offsets: Any) -> Array:
    """A perfect device's origin, as int64."""
    return np.asarray(np.rint(channel_hz - np.asarray(grid_offsets) * SLOT_HZ), np.int64)


def nearest_grid(words: Array, channel_hz: Array, origin_hz: Array) -> tuple[Array, Array]:
    """The nearest grid offset that each word allows, and how far above it the origin is, in Hz."""
    half = Header.of(words).grid_step >> 1
    slots = np.rint((channel_hz - origin_hz) / SLOT_HZ).astype(np.int64)
    grid_offsets = np.minimum(np.maximum(slots, -half), half - 1)
    return grid_offsets, origin_hz - grid_hz(channel_hz, grid_offsets)
