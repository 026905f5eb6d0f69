"""What a controller knows of one packet."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Final

import numpy as np

from hopweave.arrays import Array, formula, kernel
from hopweave.phy.origin import MOST_RESIDUAL_HZ, nearest_grid
from hopweave.wire.forwarding import Orders

# Plain integers, since an enum's members are slow to look up on the hot path.
OPEN: Final = 0
LOST: Final = 1
"""Given up on. It keeps its copies, as a gateway that was cut off may still complete it."""
DELIVERED: Final = 2
MERGED: Final = 3
"""It turned out to be another packet, as measured by a gateway that was not yet calibrated."""

RECORD = np.dtype(
    [
        ("gateway", "<u8"),
        ("bits", "<u8"),
        ("lag_us", "<i2"),
        ("rssi_dbm", "<i2"),
        ("fragment", "u1"),
        ("snr_db", "i1"),
        ("has_soft_bits", "<u2"),
    ]
)
"""One copy of a fragment or a header. A header's `bits` are its start by the gateway's clock."""
RECORD_FORMAT = struct.Struct("<QQhhBbH")
SIGHTING_BYTES = 16
"""A sighting is the first two fields of a header's record."""


@formula
def measures(lag_us: int, rssi_dbm: int, fragment: int, snr_db: int) -> int:
    """Kernels see a record as three int64: its gateway, its bits, and this."""
    return lag_us & 0xFFFF | (rssi_dbm & 0xFFFF) << 16 | fragment << 32 | (snr_db & 0xFF) << 40


@formula
def fragment_of(measured: int) -> int:
    return measured >> 32 & 0xFF


order_of = attrgetter("number", "channel_hz", "word", "start_us", "origin_hz")


@dataclass(slots=True, eq=False)
class Packet:
    """Copies are packed into bytes, so that a fragment costs no Python object."""

    number: int
    channel_hz: int
    word: int
    start_us: int
    """This and the origin are by the network's time and frequency."""
    origin_hz: int
    reported_origin_hz: int
    """As its first witness measured it."""
    opened_ms: int
    settles_ms: int
    sightings: bytes
    """Of the gateways that reported its header, the first one first."""
    records: bytes
    soft_bits: bytes = b""
    """48 for each record, up to the last that has any."""
    state: int = OPEN
    digest: int = 0
    """Of its word and its payload, once that is known."""
    namesake: "Packet | None" = None
    """The last packet before it that had the same digest."""
    ordered: frozenset[int] = frozenset()
    """The gateways that have its order, where orders go to only some."""
    cell: int = 0
    neighbour: "Packet | None" = None
    """The index keeps these two: where it has the packet, and the next one that it has there."""

    @property
    def witnesses(self) -> list[int]:
        return memoryview(self.sightings).cast("Q")[::2].tolist()

    @property
    def reported_starts_us(self) -> list[int]:
        """By each witness's own clock."""
        return memoryview(self.sightings).cast("Q")[1::2].tolist()

    def close(self, state: int) -> None:
        self.state, self.records, self.soft_bits, self.ordered = state, b"", b"", frozenset()


def order_columns(packets: Sequence[Packet]) -> Array:
    """int64 (6, packets): the columns of their `Orders`."""
    values = np.fromiter(chain.from_iterable(map(order_of, packets)), np.int64, 5 * len(packets))
    return _on_grids(values)


def orders_for(packets: Sequence[Packet]) -> Orders:
    return Orders(*order_columns(packets))


@kernel
def _on_grids(values: Array) -> Array:
    columns = np.empty((6, len(values) // 5), np.int64)
    for row in range(columns.shape[1]):
        number, channel_hz, word, start_us, origin_hz = values[5 * row : 5 * row + 5]
        grid_offset, residual_hz = nearest_grid(word, channel_hz, origin_hz)
        residual_hz = min(max(residual_hz, -MOST_RESIDUAL_HZ), MOST_RESIDUAL_HZ)
        for column, value in enumerate(
            (number, channel_hz, word, grid_offset, start_us, residual_hz)
        ):
            columns[column, row] = value
    return columns
