"""Find a packet by what it is on the air, for those who do not know its number."""

from collections import deque
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from hopweave.phy.header import with_countdown
from hopweave.policy import MAX_TOLERANCE_MS
from hopweave.wire.forwarding import Headers, Orders

_Value = TypeVar("_Value")


class Identity(NamedTuple):
    channel_hz: int
    word: int
    """With a countdown of zero."""
    grid_offset: int
    payload_start_us: int

    def is_near(self, other: "Identity") -> bool:
        apart_us = abs(self.payload_start_us - other.payload_start_us)
        return self[:3] == other[:3] and apart_us <= MAX_TOLERANCE_MS * 1000


def identities(table: Headers | Orders) -> Iterator[Identity]:
    word = with_countdown(table.word, 0)
    columns = table.channel_hz, word, table.grid_offset, table.payload_start_us
    return map(Identity, *(values.tolist() for values in columns))


class PacketIndex(Generic[_Value]):
    """A value for each packet. Beyond `capacity` entries, the oldest are forgotten."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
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

    def find(self, identity: Identity) -> _Value | None:
        """The nearest in time, of those that differ by no more than two gateways' clocks can."""
        near = [
            (abs(known.payload_start_us - identity.payload_start_us), value)
            for known, value in self._alike.get(identity[:3], ())
            if known.is_near(identity)
        ]
        return min(near, key=lambda entry: entry[0])[1] if near else None
