"""What crossed the backhaul to no purpose."""

from collections.abc import Sequence

import numpy as np

from hopweave.arrays import Array
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.forwarding import Fragments, Orders
from hopweave_lab.traffic.backhaul.transcript import Crossings

_NEVER_US = np.iinfo(np.int64).max


class OrderedPackets:
    """The packets that were ordered, by number and then by when their first order arrived.

    A number alone does not name a packet, since a long run uses some twice.
    """

    def __init__(self, orders: Crossings[Orders]) -> None:
        rows = orders.rows
        starts = np.unique(rows.payload_start_us, return_inverse=True)[1]
        _, first, distinct = np.unique(
            _pairs(rows.packet, starts), return_index=True, return_inverse=True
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

    def decoded_us(self, uplinks: Sequence[Uplink]) -> Array:
        decoded = {
            (uplink.transmission.packet, uplink.transmission.payload_start_us): uplink.decoded_us
            for uplink in reversed(uplinks)
        }
        names = zip(self.orders.packet.tolist(), self.orders.payload_start_us.tolist(), strict=True)
        return np.array([decoded.get(name, _NEVER_US) for name in names], np.int64)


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
