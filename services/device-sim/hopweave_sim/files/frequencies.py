"""A log's frequencies, and the channels that they lie in."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from hopweave.phy.data_rates import DataRate
from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import GRID_STEPS
from hopweave_sim.files.records import Cell
from hopweave_sim.traffic.regions import CHANNELS_HZ

MOST_CHANNELS = 64
_RASTER_HZ = 50_000


def frequency_hz(cell: Cell | None) -> int:
    """0 where unknown."""
    if cell is None:
        return 0
    # MHz, kHz and Hz cannot be confused, and 868.100 is the same whether it is MHz or kHz.
    text = re.sub(r"^(\d{3})[.,](\d{3})(?![\d.,])", r"\1\2", cell.text)
    value = replace(cell, text=text).number(0, 3e9, unit="[kM]?Hz")
    return round(value * (10**6 if value < 3000 else 1000 if value < 3e6 else 1))


def are_crowded(channels_hz: Sequence[int]) -> bool:
    """Whether sorted centres lie closer than one grid step, so that a header would fit two."""
    return any(high - low < max(GRID_STEPS) * SLOT_HZ for low, high in pairwise(channels_hz))


def channel_centres_hz(logged_hz: Sequence[int], rates: Sequence[DataRate]) -> list[int]:
    """The frequencies as they are if they can all be centres, and otherwise their channels'."""
    distinct = sorted(set(logged_hz) - {0})
    regions = {rate.region for rate in rates}
    # Rows with no frequency are given one of their region's channels.
    drawn = {CHANNELS_HZ[region][0] for region in regions} if 0 in logged_hz else set()
    if len(distinct) <= MOST_CHANNELS and not are_crowded(sorted({*distinct, *drawn})):
        return list(logged_hz)
    own = [hz for hz in distinct if hz % _RASTER_HZ == 0][: 2 * MOST_CHANNELS]

    def centre_hz(hz: int, rate: DataRate) -> int:
        nearest = min((*CHANNELS_HZ[rate.region], *own), key=lambda centre: abs(centre - hz))
        is_inside = abs(nearest - hz) <= rate.width_slots * SLOT_HZ / 2
        return nearest if is_inside else round(hz / _RASTER_HZ) * _RASTER_HZ

    return [hz and centre_hz(hz, rate) for hz, rate in zip(logged_hz, rates, strict=True)]
