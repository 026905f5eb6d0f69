"""The packets that a controller remembers: by number, by their place on the air, and by payload."""

from collections import deque
from collections.abc import Callable, Iterator
from operator import attrgetter

from hopweave.arrays import formula
from hopweave.phy.header import payload_durations_us
from hopweave.phy.origin import SAME_ORIGIN_HZ
from hopweave.pooling.sightings import WIDEST_GAP_HZ, WIDEST_GAP_US
from hopweave_controller.identity import next_number
from hopweave_controller.packet import OPEN, Packet
from hopweave_controller.timing import MEMORY_MS, SHORTEST_MEMORY_MS

MAX_REMEMBERED = 200_000
"""In about 130 MB. Beyond it, packets are forgotten sooner."""

# A cell is far wider than the tolerances, so few reports need a search of more than one.
_CELL_US_BITS, _CELL_HZ_BITS = 18, 15
_MOST_NAMESAKES = 3
_HEARD_TOGETHER_MS = 3000


@formula
def cell_of(word: int, start_us: int, origin_hz: int) -> int:
    """A hash of a place on the air."""
    return (
        (word >> 4) * 2_654_435_761
        + (start_us >> _CELL_US_BITS) * 1_000_003
        + (origin_hz >> _CELL_HZ_BITS) * 1_099_511_628_211
    )


@formula
def is_near_edge(start_us: int, origin_hz: int, tolerance_us: int) -> bool:
    """Whether a report of this place could be of a packet in another cell."""
    across_us = ((start_us - tolerance_us) ^ (start_us + tolerance_us)) >> _CELL_US_BITS
    across_hz = ((origin_hz - SAME_ORIGIN_HZ) ^ (origin_hz + SAME_ORIGIN_HZ)) >> _CELL_HZ_BITS
    return (across_us | across_hz) != 0


class PacketIndex:
    def __init__(self, tolerance_us: int) -> None:
        self.tolerance_us = tolerance_us
        self.by_number: dict[int, Packet] = {}
        self._by_cell: dict[int, Packet] = {}
        self._by_digest: dict[int, Packet] = {}
        self._by_age: deque[Packet] = deque()
        self.forgotten_ms = 0
        """Packets opened until then may have been forgotten."""

    def __len__(self) -> int:
        return len(self._by_age)

    def __iter__(self) -> Iterator[Packet]:
        return iter(self._by_age)

    def opened_since(self, time_ms: int) -> list[Packet]:
        """The oldest comes first."""
        recent = []
        for packet in reversed(self._by_age):
            if packet.opened_ms < time_ms:
                break
            recent.append(packet)
        return recent[::-1]

    def find_in(self, cell: int, word: int, start_us: int, origin_hz: int) -> Packet | None:
        packet = self._by_cell.get(cell)
        while packet and not (
            abs(packet.start_us - start_us) <= self.tolerance_us
            and abs(packet.origin_hz - origin_hz) <= SAME_ORIGIN_HZ
            and packet.word == word
        ):
            packet = packet.neighbour
        return packet

    def find(self, word: int, start_us: int, origin_hz: int) -> Packet | None:
        """In every cell that could have it. Of several that fit, it is the oldest."""
        cells = {
            cell_of(word, us, hz)
            for us in (start_us - self.tolerance_us, start_us + self.tolerance_us)
            for hz in (origin_hz - SAME_ORIGIN_HZ, origin_hz + SAME_ORIGIN_HZ)
        }
        found = [self.find_in(cell, word, start_us, origin_hz) for cell in cells]
        return min(filter(None, found), key=attrgetter("opened_ms"), default=None)

    def add(self, packet: Packet, cell: int = 0) -> None:
        """If its number is taken, it gets the next that is free."""
        while self.by_number.setdefault(packet.number, packet) is not packet:
            packet.number = next_number(packet.number)
        self._by_age.append(packet)
        self.place(packet, cell)

    def place(self, packet: Packet, cell: int = 0) -> None:
        """It goes behind the others, so that a report which fits several joins the oldest."""
        packet.cell = cell = cell or cell_of(packet.word, packet.start_us, packet.origin_hz)
        if (last := self._by_cell.setdefault(cell, packet)) is not packet:
            while last.neighbour:
                last = last.neighbour
            last.neighbour = packet

    def unplace(self, packet: Packet) -> None:
        before = self._by_cell.get(packet.cell)
        if before is packet and packet.neighbour:
            self._by_cell[packet.cell] = packet.neighbour
        elif before is packet:
            del self._by_cell[packet.cell]
        else:
            while before and before.neighbour is not packet:
                before = before.neighbour
            if before:
                before.neighbour = packet.neighbour
        packet.neighbour = None

    def note_payload(self, packet: Packet) -> None:
        packet.namesake = self._by_digest.get(packet.digest)
        self._by_digest[packet.digest] = packet

    def delivered_as(self, packet: Packet, may_step: Callable[[int], bool]) -> Packet | None:
        """The delivered packet, if any, that is this transmission by other gateways' clocks."""
        other = self._by_digest.get(packet.digest)
        for _ in range(_MOST_NAMESAKES):
            if other is None or self._are_one(packet, other, may_step):
                return other
            other = other.namesake
        return None

    def forget(self, now_ms: int) -> None:
        by_age = self._by_age
        while by_age and by_age[0].state != OPEN:
            packet = by_age[0]
            memory_ms = SHORTEST_MEMORY_MS if len(by_age) > MAX_REMEMBERED else MEMORY_MS
            if packet.opened_ms > now_ms - memory_ms:
                return
            del self.by_number[by_age.popleft().number]
            self.unplace(packet)
            if self._by_digest.get(packet.digest) is packet:
                del self._by_digest[packet.digest]
            packet.namesake, self.forgotten_ms = None, max(packet.opened_ms, self.forgotten_ms)

    def _are_one(self, packet: Packet, other: Packet, may_step: Callable[[int], bool]) -> bool:
        """They have one payload, so it is that or a device that repeats a frame."""
        witnesses, others = packet.witnesses, other.witnesses
        most_hz = SAME_ORIGIN_HZ if witnesses[0] == others[0] else WIDEST_GAP_HZ
        if abs(packet.reported_origin_hz - other.reported_origin_hz) > most_hz:
            return False
        starts_us = dict(zip(others, other.reported_starts_us, strict=True))
        # A clock may step between two replicas, but no device starts again in mid-packet.
        airtime_us = int(payload_durations_us(packet.word))
        agree = [
            abs(start_us - starts_us[gateway])
            <= (airtime_us if may_step(gateway) else self.tolerance_us)
            for gateway, start_us in zip(witnesses, packet.reported_starts_us, strict=True)
            if gateway in starts_us
        ]
        if agree:
            return any(agree)
        return (
            abs(packet.start_us - other.start_us) <= WIDEST_GAP_US
            or abs(packet.opened_ms - other.opened_ms) <= _HEARD_TOGETHER_MS
        )
