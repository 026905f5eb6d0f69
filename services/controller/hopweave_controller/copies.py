"""The copies of a batch of packets as one table, and the merging of new ones into it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel, stack
from hopweave.phy.frame import FRAGMENT_BITS
from hopweave.phy.header import fragment_counts
from hopweave.wire.forwarding import Fragments
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_controller.packet import RECORD, Packet, fragment_of, measures

MOST_COPIES = 3000
"""Of one packet. Beyond it, only the first copy of a fragment is taken."""

_RECORD_BYTES = RECORD.itemsize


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
    words: Array
    distinct: Array
    """How many distinct fragments each has."""
    bounds: Array
    """Where each packet's records begin, and then where the last one's end."""
    table: Array
    """The records, as int64 (records, 3)."""
    soft_bits: Array | None

    def __len__(self) -> int:
        return len(self.packets)

    @property
    def records(self) -> Array:
        return self.table.ravel().view(RECORD)

    @property
    def owners(self) -> Array:
        """For each record, its packet's row."""
        return np.arange(len(self)).repeat(self.bounds[1:] - self.bounds[:-1])

    @classmethod
    def of(cls, packets: Sequence[Packet]) -> "Pool":
        return merge(packets, [b""] * len(packets), None)[0]

    def store(self, rows: Iterable[int]) -> None:
        """Leave these packets with the copies that they have here."""
        data, bounds = self.table.tobytes(), self.bounds.tolist()
        for row in rows:
            packet, first, last = self.packets[row], bounds[row], bounds[row + 1]
            packet.records = data[first * _RECORD_BYTES : last * _RECORD_BYTES]
            if self.soft_bits is not None:
                packet.soft_bits = self.soft_bits[first:last].tobytes().rstrip(b"\0")


class Offer(NamedTuple):
    """Reported fragments, as records, packet by packet."""

    numbers: list[int]
    records: list[bytes]
    soft_bits: list[bytes] | None
    """48 for each record."""


def offer(heard: Fragments, gateways: Array) -> Offer:
    order, soft = heard.packet.argsort(kind="stable"), heard.soft_bits
    columns = heard.packet, gateways, heard.lag_us, heard.rssi_dbm, heard.fragment, heard.snr_db
    given = stack(*columns, *([] if soft is None else [soft.any(axis=1)]))
    table, numbers, bounds = _gather(given, np.array(heard.bits, np.uint8, order="C"), order)
    spans = list(pairwise(bounds.tolist()))

    def cut(data: bytes, size: int) -> list[bytes]:
        return [data[first * size : last * size] for first, last in spans]

    soft_bits = None if soft is None else cut(soft[order].astype(np.int8).tobytes(), FRAGMENT_BITS)
    return Offer(numbers.tolist(), cut(table.tobytes(), _RECORD_BYTES), soft_bits)


def merge(
    packets: Sequence[Packet], offered: Sequence[bytes], offered_soft: Sequence[bytes] | None
) -> tuple[Pool, list[int], FragmentCounts]:
    """Each packet is offered some records. The packets are not changed.

    Also returns the rows of the packets that gained a copy.
    """
    held = [packet.records for packet in packets]
    both = np.frombuffer(b"".join([*held, *offered]), np.int64).reshape(-1, 3)
    sizes = stack([packet.word for packet in packets], [*map(len, held)], [*map(len, offered)])
    table, rows, bounds, distinct, gained, fates = _merge(both, sizes)
    soft_bits = None
    if offered_soft is not None or any([packet.soft_bits for packet in packets]):  # noqa: C419
        parts = [
            packet.soft_bits.ljust(len(packet.records) // _RECORD_BYTES * FRAGMENT_BITS, b"\0")
            for packet in packets
        ]
        joined = b"".join([*parts, *(offered_soft or ())]).ljust(len(both) * FRAGMENT_BITS, b"\0")
        soft_bits = np.frombuffer(joined, np.int8).reshape(-1, FRAGMENT_BITS)[rows]
    pool = Pool(packets, sizes[0], distinct, bounds, table, soft_bits)
    return pool, gained.tolist(), FragmentCounts(*fates.tolist())


@kernel
def _gather(heard: Array, bits: Array, order: Array) -> tuple[Array, Array, Array]:
    """Returns the records in the order of their packets, those packets, and their bounds."""
    table = np.zeros((len(bits), 3), np.int64)
    numbers, bounds, count = np.empty(len(bits), np.int64), np.empty(len(bits) + 1, np.int64), 0
    for place, row in enumerate(order):
        packet, gateway, lag_us, rssi_dbm, fragment, snr_db = heard[:6, row]
        if not place or packet != numbers[count - 1]:
            numbers[count], bounds[count] = packet, place
            count += 1
        table[place, 0] = gateway
        for byte in bits[row]:
            table[place, 1] = table[place, 1] << 8 | byte
        table[place, 2] = measures(lag_us, rssi_dbm, fragment, snr_db)
        if len(heard) > 6:
            has_soft_bits = heard[6, row]
            table[place, 2] |= has_soft_bits << 48
    bounds[count] = len(bits)
    return table, numbers[:count], bounds[: count + 1]


@kernel
def _merge(records: Array, sizes: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    """`records` are all that are held, packet by packet, and then all those offered.

    Returns those to keep, their rows, their bounds, the distinct fragments, the packets that have
    gained, and counts of the fates.
    """
    words, held, offered = sizes[0], sizes[1] // _RECORD_BYTES, sizes[2] // _RECORD_BYTES
    gained, gainers = np.empty(len(held), np.int64), 0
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
            fragment = fragment_of(records[row, 2])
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
                if fragment >= fragment_counts(words[packet]):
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
        bounds[packet + 1], gained[gainers] = count, packet
        gainers += count - bounds[packet] > held[packet]
    table = np.empty((count, 3), np.int64)
    for place in range(count):
        for column in range(3):
            table[place, column] = records[kept[place], column]
    return table, kept[:count], bounds, distinct, gained[:gainers], fates
