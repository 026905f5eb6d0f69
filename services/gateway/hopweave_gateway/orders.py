"""Which orders a gateway acts on."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from hopweave.arrays import Array
from hopweave.wire.forwarding import Orders

_MEMORY_US = 45_000_000
_MAX_REMEMBERED = 400_000
_RELEASED = -1


class OrderLog:
    """The packets already ordered or released, so that a repeated or overtaken order is ignored."""

    def __init__(self) -> None:
        self._places: dict[int, int] = {}
        """By number, a digest of where each packet was said to be."""
        self._arrivals: deque[tuple[int, list[int]]] = deque()

    def admit(self, orders: Orders, now_us: int) -> tuple[Orders, list[int]]:
        """The orders that are new, and the numbers of those among them that revise another."""
        self._forget(now_us)
        places, rows, new, revised = self._places, [], list[int](), list[int]()
        digests: Iterable[int] = [0] * len(orders)
        if orders.residual_hz is not None:
            columns = (
                orders.payload_start_us,
                orders.channel_hz,
                orders.grid_offset,
                orders.residual_hz,
            )
            digests = map(hash, zip(*[column.tolist() for column in columns], strict=True))
        for row, (packet, digest) in enumerate(zip(orders.packet.tolist(), digests, strict=True)):
            known = places.get(packet)
            if known is None or (known != digest and known != _RELEASED and digest):
                places[packet] = digest
                rows.append(row)
                (new if known is None else revised).append(packet)
        self._arrivals.append((now_us, new))
        return orders if len(rows) == len(orders) else orders[np.array(rows, np.int64)], revised

    def release(self, packets: Array, now_us: int) -> None:
        self._forget(now_us)
        released = dict.fromkeys(packets.tolist(), _RELEASED)
        self._arrivals.append((now_us, [n for n in released if n not in self._places]))
        self._places |= released

    def _forget(self, now_us: int) -> None:
        places, arrivals = self._places, self._arrivals
        while arrivals and (arrivals[0][0] < now_us - _MEMORY_US or len(places) > _MAX_REMEMBERED):
            for packet in arrivals.popleft()[1]:
                del places[packet]
