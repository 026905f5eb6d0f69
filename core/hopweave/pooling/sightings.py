"""A sighting is one radio's measurement of one packet. Two of one packet make a pair.

The device's own errors are the same in both, so a pair measures how the two radios differ.
"""

from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array
from hopweave.wire.table import Table, column

WIDEST_GAP_US = 2_500_000
"""Sightings of one header word that are further apart than this are not compared."""
WIDEST_GAP_HZ = 5000
"""Nor are those whose origins are. It allows for oscillators of ±2.5 ppm."""

RADIO = np.dtype(
    [
        ("at_us", "i8"),
        ("offset_us", "f8"),
        ("rate_ppm", "f8"),
        ("carrier_ppm", "f8"),
        ("expected_rate_ppm", "f8"),
        ("rate_doubt_ppm", "f8"),
        ("group", "i8"),
    ]
)
"""The best estimate of one radio. The first four are those of a `Correction`."""


@dataclass(eq=False)
class Sightings(Table):
    radio: Array = column("i8")
    """A row of the radios."""
    word: Array = column("i8")
    start_us: Array = column("i8")
    """This and the origin are as the radio gave them."""
    origin_hz: Array = column("i8")
    arrived_us: Array = column("i8")

    def placed(self, radios: Array) -> tuple[Array, Array]:
        """The starts and origins by the network's time and frequency, as float64."""
        near_us = self.start_us - radios["offset_us"][self.radio]
        gained_us = (near_us - radios["at_us"][self.radio]) * radios["rate_ppm"][self.radio] / 1e6
        return near_us - gained_us, self.origin_hz / (1 + radios["carrier_ppm"][self.radio] / 1e6)


@dataclass
class Pairs:
    one: Sightings
    other: Sightings

    def __len__(self) -> int:
        return len(self.one)

    def __getitem__(self, rows: Array | slice) -> "Pairs":
        return Pairs(self.one[rows], self.other[rows])

    def __add__(self, more: "Pairs") -> "Pairs":
        ones, others = [self.one, more.one], [self.other, more.other]
        return Pairs(Sightings.concatenate(ones), Sightings.concatenate(others))

    @classmethod
    def empty(cls) -> "Pairs":
        return cls(Sightings.empty(), Sightings.empty())

    def gaps(self, radios: Array) -> tuple[Array, Array, Array]:
        """When each pair's packet was, and how much later and higher `one` has it than `other`."""
        (one_us, one_hz), (other_us, other_hz) = self.one.placed(radios), self.other.placed(radios)
        return other_us, one_us - other_us, one_hz - other_hz


def near_rows(
    kind: Array, time_us: Array, within_us: Array | float, most: int
) -> tuple[Array, Array]:
    """Each row with the next `most` of its kind, in the order of time, that are close enough."""
    order = np.lexsort((time_us, kind))
    kind, time_us = kind[order], time_us[order]
    reach_us = time_us + np.broadcast_to(within_us, order.shape)[order]
    rows, earlier, later = np.arange(len(order)), [order[:0]], [order[:0]]
    for step in range(1, most + 1):
        rows = rows[: rows.searchsorted(len(order) - step)]
        rows = rows[(kind[rows + step] == kind[rows]) & (time_us[rows + step] <= reach_us[rows])]
        if not len(rows):
            break
        earlier.append(order[rows])
        later.append(order[rows + step])
    return np.concatenate(earlier), np.concatenate(later)


def couple_of(one: Array, other: Array) -> Array:
    """One number for each two, whichever comes first."""
    return np.asarray(np.minimum(one, other) << 24 | np.maximum(one, other))


def latest_of(kind: Array, time_us: Array) -> Array:
    """For each row, the latest time of its kind."""
    order = np.lexsort((time_us, kind))
    return np.asarray(time_us[order][kind[order].searchsorted(kind, "right") - 1])


def ranks(kind: Array, value: Array) -> Array:
    """For each row, how many of its kind have a lower value, or the same one in an earlier row."""
    order = np.lexsort((value, kind))
    ranked = np.empty(len(order), np.int64)
    ranked[order] = np.arange(len(order)) - kind[order].searchsorted(kind[order])
    return ranked
