"""What crossed the backhaul to no purpose."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hopweave.arrays import Array
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.forwarding import Fragments, Orders
from hopweave_lab.traffic.backhaul.transcript import Crossings

_NEVER_US = np.iinfo(np.int64).max
_ONE_PACKET_US = 30_000_000
"""Calibration moves a packet's start by less, and its number is not used again so soon."""


class OrderedPackets:
    """The packets that were ordered, by number and then by when their first order arrived.

    A number alone does not name a packet, since a long run uses some twice.
    """

    def __init__(self, orders: Crossings[Orders]) -> None:
        rows = orders.rows
        by_start = np.lexsort((rows.payload_start_us, rows.packet))
        numbers, starts_us = rows.packet[by_start], rows.payload_start_us[by_start]
        is_another = np.ones(len(rows), bool)
        is_another[1:] = (numbers[1:] != numbers[:-1]) | (np.diff(starts_us) > _ONE_PACKET_US)
        _, first, distinct = np.unique(
            is_another.cumsum()[by_start.argsort()], return_index=True, return_inverse=True
        )
        order = np.lexsort((first, rows.packet[first]))
        self.orders, self.ordered_us = rows[first[order]], orders.time_us[first[order]]
        self.of_order: Array = order.argsort()[distinct]
        """The packet of each order that crossed."""

    def __len__(self) -> int:
        return len(self.orders)

    def of_fragments(self, fragments: Crossings[Fragments]) -> Array:
        """The packet last ordered under each fragment's number, or -1 if there is none."""
        if not len(self):
            return np.full(len(fragments.rows), -1)
        moments_us, numbers = np.sort(self.ordered_us), fragments.rows.packet
        known = _pairs(self.orders.packet, moments_us.searchsorted(self.ordered_us, "right"))
        wanted = _pairs(numbers, moments_us.searchsorted(fragments.time_us, "right"))
        found = known.searchsorted(wanted, "right") - 1
        return np.where(self.orders.packet[found] == numbers, found, -1)

    def first_uplinks(self, uplinks: Sequence[Uplink]) -> list[int | None]:
        """For each packet, the place of its first uplink."""
        by_number: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        for place, uplink in enumerate(uplinks):
            sent = uplink.transmission
            by_number[sent.packet].append((place, sent.payload_start_us))
        names = zip(self.orders.packet.tolist(), self.orders.payload_start_us.tolist(), strict=True)
        return [
            next((n for n, at_us in by_number[number] if abs(at_us - start) < _ONE_PACKET_US), None)
            for number, start in names
        ]

    def decoded_us(self, uplinks: Sequence[Uplink]) -> Array:
        places = self.first_uplinks(uplinks)
        return np.array([_NEVER_US if n is None else uplinks[n].decoded_us for n in places], "i8")


def count_waste(
    packets: OrderedPackets,
    orders: Crossings[Orders],
    fragments: Crossings[Fragments],
    uplinks: Sequence[Uplink],
) -> dict[str, int]:
    owner, decoded_us = packets.of_fragments(fragments), packets.decoded_us(uplinks)
    known = owner >= 0
    owner, euis = owner[known], np.unique(np.concatenate([orders.gateway, fragments.gateway]))
    distinct = np.unique(_pairs(owner, fragments.rows.fragment[known]))
    answered = np.isin(
        _pairs(packets.of_order, euis.searchsorted(orders.gateway)),
        _pairs(owner, euis.searchsorted(fragments.gateway[known])),
    )
    return {
        "duplicate_fragments": len(owner) - len(distinct),
        "fragments_after_decoding": int((fragments.time_us[known] > decoded_us[owner]).sum()),
        "orders_without_fragments": int((~answered).sum()),
        "orders_without_uplink": int((decoded_us[packets.of_order] == _NEVER_US).sum()),
    }


def _pairs(high: Array, low: Array) -> Array:
    """Two columns of 32 bits as one that sorts alike."""
    return np.asarray(high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64))
