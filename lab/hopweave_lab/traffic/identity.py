"""Find a packet by what it is on the air, for those who do not know its number."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hopweave.phy.header import with_countdown
from hopweave.policy import MAX_TOLERANCE_MS

_Value = TypeVar("_Value")
_WIDEST_US = MAX_TOLERANCE_MS * 1000


class Identity(NamedTuple):
    channel_hz: int
    word: int
    """With a countdown of zero."""
    grid_offset: int
    payload_start_us: int

    def is_near(self, other: "Identity", tolerance_us: float = _WIDEST_US) -> bool:
        apart_us = abs(self.payload_start_us - other.payload_start_us)
        return self[:3] == other[:3] and apart_us <= tolerance_us


def identity_of(event: Mapping[str, Any]) -> Identity:
    """Of a header, a decoded packet, an order, an uplink or a loss."""
    word = int(with_countdown(np.array(event["word"], np.uint32), 0))
    return Identity(event["channel_hz"], word, event["grid_offset"], event["payload_start_us"])


def identities(table: Any) -> Iterator[Identity]:
    """Of headers, of orders, or of anything else with those four columns."""
    word = with_countdown(table.word, 0)
    columns = table.channel_hz, word, table.grid_offset, table.payload_start_us
    return map(Identity, *(values.tolist() for values in columns))


class PacketIndex(Generic[_Value]):
    """A value for each packet. Beyond `capacity` entries, the oldest are forgotten."""

    def __init__(self, capacity: int, tolerance_us: float = _WIDEST_US) -> None:
        self._capacity, self._tolerance_us = capacity, tolerance_us
        self._alike: dict[tuple[int, ...], list[tuple[Identity, _Value]]] = {}
        self._arrivals: deque[tuple[int, ...]] = deque()

    def add(self, identity: Identity, value: _Value) -> None:
        self._alike.setdefault(identity[:3], []).append((identity, value))
        self._arrivals.append(identity[:3])
        if len(self._arrivals) > self._capacity:
            oldest = self._arrivals.popleft()
            del self._alike[oldest][0]
            if not self._alike[oldest]:
                del self._alike[oldest]

    def near(self, identity: Identity) -> list[tuple[Identity, _Value]]:
        """Those that differ by no more than two gateways' clocks can, the oldest entry first."""
        alike = self._alike.get(identity[:3], ())
        return [entry for entry in alike if entry[0].is_near(identity, self._tolerance_us)]

    def find(self, identity: Identity) -> _Value | None:
        """The nearest in time."""
        near, start_us = self.near(identity), identity.payload_start_us
        return min(near, key=lambda e: abs(e[0].payload_start_us - start_us))[1] if near else None
