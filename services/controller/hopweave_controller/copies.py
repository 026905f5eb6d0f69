"""The copies of a batch of packets as one table, and the merging of new ones into it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy import fragments, header
from hopweave.phy.frame import FRAGMENT_BITS
from hopweave.wire.forwarding import Fragments, Orders
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_controller.packet import RECORD, Packet, orders_for

MOST_COPIES = 3000
"""Of one packet. Beyond it, only the first copy of a fragment is taken."""

_RECORD_BYTES = RECORD.itemsize
# NumPy moves opaque rows several times faster than rows with fields.
_OPAQUE = np.dtype((np.void, _RECORD_BYTES))


class FragmentCounts(NamedTuple):
    first: int
    duplicate: int
    """Another copy of a fragment already held."""
    repeated: int
    """The very same copy again."""
    out_of_range: int
    overflow: int


_FIRST, _DUPLICATE, _REPEATED, _OUT_OF_RANGE, _OVERFLOW = range(5)


@dataclass
class Pool:
    """Some packets, with all their copies."""

    packets: Sequence[Packet]
    orders: Orders
    distinct: Array
    """How many distinct fragments each has."""
    bounds: Array
    """Where each packet's records begin, and then where the last one's end."""
    records: Array
    soft_bits: Array | None

    def __len__(self) -> int:
        return len(self.packets)

    @property
    def owners(self) -> Array:
        """For each record, its packet's row."""
        return np.arange(len(self)).repeat(self.bounds[1:] - self.bounds[:-1])

    @classmethod
    def of(cls, packets: Sequence[Packet]) -> "Pool":
        return merge(packets, np.zeros(len(packets), np.int64), np.empty(0, RECORD), None)[0]

    def store(self, row: int) -> None:
        """Leave a packet with the copies that it has here."""
        packet, rows = self.packets[row], slice(*self.bounds[row : row + 2].tolist())
        packet.records = self.records[rows].tobytes()
        if self.soft_bits is not None:
            packet.soft_bits = self.soft_bits[rows].tobytes().rstrip(b"\0")


def fragment_records(heard: Fragments, gateways: Array, rows: Array) -> tuple[Array, Array | None]:
    """The records of these rows, and their soft bits."""
    records = np.zeros(len(gateways), RECORD)
    records["gateway"], records["bits"] = gateways, fragments.from_bytes(heard.bits)
    for name in ("lag_us", "rssi_dbm", "fragment", "snr_db"):
        records[name] = getattr(heard, name)
    if (soft_bits := heard.soft_bits) is not None:
        records["has_soft_bits"], soft_bits = soft_bits.any(axis=1), soft_bits[rows]
    return records.view(_OPAQUE)[rows].view(RECORD), soft_bits


def merge(
    packets: Sequence[Packet], counts: Array, records: Array, soft_bits: Array | None
) -> tuple[Pool, Array, FragmentCounts]:
    """Each packet is offered the next so many of the records. The packets are not changed.

    Also returns a mask of the packets that gained a copy.
    """
    orders, held = orders_for(packets), [packet.records for packet in packets]
    held_counts = np.fromiter(map(len, held), np.int64, len(held)) // _RECORD_BYTES
    both = np.frombuffer(b"".join([*held, records.tobytes()]), RECORD)
    rows, bounds, distinct, fates = _merge(
        both.view(np.int64).reshape(-1, _RECORD_BYTES // 8),
        held_counts,
        counts,
        header.fragment_counts(orders.word),
    )
    if soft_bits is not None or any(packet.soft_bits for packet in packets):
        parts = [
            packet.soft_bits.ljust(count * FRAGMENT_BITS, b"\0")
            for packet, count in zip(packets, held_counts.tolist(), strict=True)
        ]
        parts.append(b"" if soft_bits is None else soft_bits.astype(np.int8).tobytes())
        joined = b"".join(parts).ljust(len(both) * FRAGMENT_BITS, b"\0")
        soft_bits = np.frombuffer(joined, np.int8).reshape(-1, FRAGMENT_BITS)[rows]
    pool = Pool(packets, orders, distinct, bounds, both.view(_OPAQUE)[rows].view(RECORD), soft_bits)
    return pool, bounds[1:] - bounds[:-1] > held_counts, FragmentCounts(*fates.tolist())


@kernel
def _merge(
    records: Array, held: Array, offered: Array, fragment_counts: Array
) -> tuple[Array, Array, Array, Array]:
    """`records` are three words each: all that are held, packet by packet, then all those offered.

    Returns the rows to keep, their bounds, the distinct fragments, and counts of the fates.
    """
    kept, earlier = np.empty(len(records), np.int64), np.empty(len(records), np.int64)
    bounds, distinct = np.zeros(len(held) + 1, np.int64), np.zeros(len(held), np.int64)
    latest, fates = np.empty(256, np.int64), np.zeros(5, np.int64)
    old = new = count = 0
    for packet in range(len(held)):
        new += held[packet]
    for packet in range(len(held)):
        latest[:] = -1
        for place in range(held[packet] + offered[packet]):
            is_new = place >= held[packet]
            row = new if is_new else old
            old, new = old + (not is_new), new + is_new
            fragment = records[row, 2] >> 32 & 255
            other = latest[fragment]
            fate = _FIRST if other < 0 else _DUPLICATE
            if is_new:
                # Another gateway's copy is kept: it may be the right one, and says who heard what.
                while other >= 0 and not (
                    records[other, 0] == records[row, 0]
                    and records[other, 1] == records[row, 1]
                    and records[other, 2] >> 48 == records[row, 2] >> 48
                ):
                    other = earlier[other]
                if fragment >= fragment_counts[packet]:
                    fate = _OUT_OF_RANGE
                elif other >= 0:
                    fate = _REPEATED
                elif fate == _DUPLICATE and count - bounds[packet] >= MOST_COPIES:
                    fate = _OVERFLOW
                fates[fate] += 1
            if fate <= _DUPLICATE:
                distinct[packet] += fate == _FIRST and fragment < FIRST_HEADER_COPY
                earlier[row], latest[fragment], kept[count] = latest[fragment], row, row
                count += 1
        bounds[packet + 1] = count
    return kept[:count], bounds, distinct, fates
