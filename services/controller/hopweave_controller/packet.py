"""What a controller knows of one packet."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Final

import numpy as np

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

    @property
    def witnesses(self) -> list[int]:
        return memoryview(self.sightings).cast("Q")[::2].tolist()

    @property
    def reported_starts_us(self) -> list[int]:
        """By each witness's own clock."""
        return memoryview(self.sightings).cast("Q")[1::2].tolist()

    def close(self, state: int) -> None:
        self.state, self.records, self.soft_bits, self.ordered = state, b"", b"", frozenset()


def orders_for(packets: Sequence[Packet]) -> Orders:
    columns = np.array(list(map(order_of, packets)), np.int64).reshape(-1, 5).T
    return Orders.at(*columns)
