"""Find a packet by what it is on the air, for those who do not know its number.

Reports are in each radio's own time and frequency, while orders, uplinks and losses are in the
network's. `Radios` takes the one to the other, and `Sightings` finds a packet's reports.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hopweave.phy.header import with_countdown
from hopweave.phy.origin import SAME_ORIGIN_HZ, grid_hz
from hopweave.policy import MAX_TOLERANCE_MS

_Value = TypeVar("_Value")
_WIDEST_US = MAX_TOLERANCE_MS * 1000
_CELL_US = 1 << 22
# A correction that moves a packet by less leaves it within the tolerances of where it was.
_JUMP_US, _JUMP_HZ = 1000, SAME_ORIGIN_HZ // 3


class Identity(NamedTuple):
    channel_hz: int
    word: int
    """With a countdown of zero."""
    origin_hz: int
    payload_start_us: int

    def is_near(
        self,
        other: "Identity",
        tolerance_us: float = _WIDEST_US,
        tolerance_hz: float = SAME_ORIGIN_HZ,
    ) -> bool:
        return (
            self.word == other.word
            and abs(self.payload_start_us - other.payload_start_us) <= tolerance_us
            and abs(self.origin_hz - other.origin_hz) <= tolerance_hz
        )

    def later(self, by_us: int) -> "Identity":
        return self._replace(payload_start_us=self.payload_start_us + by_us)


def identity_of(event: Mapping[str, Any]) -> Identity:
    """Of a header, a decoded packet, an order, an uplink or a loss."""
    word, channel_hz = (
        int(with_countdown(np.array(event["word"], np.uint32), 0)),
        event["channel_hz"],
    )
    # The first release gave neither a residual nor a frequency offset.
    origin_hz = int(grid_hz(channel_hz, event["grid_offset"])) + event.get("residual_hz", 0)
    if offset_hz := event.get("frequency_offset_hz"):
        origin_hz = channel_hz + offset_hz
    return Identity(channel_hz, word, origin_hz, event["payload_start_us"])


def identities(table: Any) -> Iterator[Identity]:
    """Of headers, of orders, or of anything else with their columns."""
    origin_hz = grid_hz(table.channel_hz, table.grid_offset)
    if (residual_hz := getattr(table, "residual_hz", None)) is not None:
        # A perfect carrier can be measured 1 Hz off its grid, by rounding alone.
        origin_hz = origin_hz + residual_hz * (np.abs(residual_hz) > 1)
    columns = table.channel_hz, with_countdown(table.word, 0), origin_hz, table.payload_start_us
    return map(Identity, *(values.tolist() for values in columns))


class PacketIndex(Generic[_Value]):
    """A value for each packet. Beyond `capacity` entries, the oldest are forgotten."""

    def __init__(
        self, capacity: int, tolerance_us: float = _WIDEST_US, tolerance_hz: float = SAME_ORIGIN_HZ
    ) -> None:
        self._capacity, self._tolerances = capacity, (tolerance_us, tolerance_hz)
        self._cells: dict[tuple[int, int], list[tuple[int, Identity, _Value]]] = {}
        self._arrivals: deque[tuple[int, int]] = deque()
        self._added = 0

    def add(self, identity: Identity, value: _Value) -> None:
        cell = identity.word, identity.payload_start_us // _CELL_US
        self._added += 1
        self._cells.setdefault(cell, []).append((self._added, identity, value))
        self._arrivals.append(cell)
        if len(self._arrivals) > self._capacity:
            oldest = self._arrivals.popleft()
            del self._cells[oldest][0]
            if not self._cells[oldest]:
                del self._cells[oldest]

    def near(self, identity: Identity) -> list[tuple[Identity, _Value]]:
        """Those within the tolerances, the oldest entry first."""
        start_us, reach_us = identity.payload_start_us, int(self._tolerances[0])
        times = range((start_us - reach_us) // _CELL_US, (start_us + reach_us) // _CELL_US + 1)
        entries = (entry for time in times for entry in self._cells.get((identity.word, time), ()))
        near = sorted(entry for entry in entries if entry[1].is_near(identity, *self._tolerances))
        return [entry[1:] for entry in near]

    def find(self, identity: Identity) -> _Value | None:
        """The nearest in time."""
        near, start_us = self.near(identity), identity.payload_start_us
        return min(near, key=lambda e: abs(e[0].payload_start_us - start_us))[1] if near else None


class Radio(NamedTuple):
    """How one radio differs from the network. The fields are those of a `Correction`."""

    at_us: int = 0
    clock_offset_us: int = 0
    clock_rate_ppb: int = 0
    carrier_ppb: int = 0

    @classmethod
    def of(cls, correction: Any) -> "Radio":
        return cls(*(getattr(correction, name) for name in cls._fields))

    def network_us(self, time_us: int) -> int:
        near_us = time_us - self.clock_offset_us
        return near_us - round((near_us - self.at_us) * self.clock_rate_ppb / 1e9)

    def to_network(self, reported: Identity) -> Identity:
        channel_hz, word, origin_hz, start_us = reported
        origin_hz -= round(origin_hz * self.carrier_ppb / 1e9)
        return Identity(channel_hz, word, origin_hz, self.network_us(start_us))


class Radios(dict[int, Radio]):
    """The corrections in force, by EUI. A gateway without one is taken to be right."""

    def __missing__(self, gateway: int) -> Radio:
        return Radio()


def corrections_in(event: Mapping[str, Any]) -> list[tuple[int, Radio]]:
    """What any event puts in force: a gateway's correction, or nothing."""
    if event["kind"] not in ("correction", "calibration") or event["gateway"] is None:
        return []
    radio = Radio() if event.get("fixed") else Radio(*(event[name] for name in Radio._fields))
    return [(int(event["gateway"], 16), radio)]


class Sightings(Generic[_Value]):
    """A value for each reported header, to be found by its packet's identity in the network.

    When a correction jumps, the controller moves the packets that it had misplaced. A header is
    then found at both places, since orders for either may be on their way.
    """

    def __init__(self, capacity: int, tolerance_us: float = _WIDEST_US) -> None:
        self._radios = Radios()
        self._index: PacketIndex[_Value] = PacketIndex(2 * capacity, tolerance_us)
        self._reported: deque[tuple[int, Identity, _Value]] = deque(maxlen=capacity)
        self._latest: dict[int, Identity] = {}

    def add(self, gateway: int, reported: Identity, value: _Value) -> None:
        self._reported.append((gateway, reported, value))
        self._latest[gateway] = reported
        self._index.add(self._radios[gateway].to_network(reported), value)

    def correct(self, gateway: int, radio: Radio) -> None:
        before, self._radios[gateway] = self._radios[gateway], radio
        if (latest := self._latest.get(gateway)) is None:
            return
        if not before.to_network(latest).is_near(radio.to_network(latest), _JUMP_US, _JUMP_HZ):
            for sender, reported, value in self._reported:
                if sender == gateway:
                    self._index.add(radio.to_network(reported), value)

    def note(self, event: Mapping[str, Any]) -> None:
        """Take in any event, for the corrections among them."""
        for gateway, radio in corrections_in(event):
            self.correct(gateway, radio)

    def of(self, packet: Identity) -> list[_Value]:
        """Each once, the first that was found there first."""
        return list({id(value): value for _, value in self._index.near(packet)}.values())
