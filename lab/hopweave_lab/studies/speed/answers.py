"""What was played to a controller against what came back. It does no I/O.

Each packet has a serial, with which its payload starts.
"""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from hopweave.errors import HopweaveError
from hopweave.wire.forwarding import Orders
from hopweave_lab.studies.speed.packet_library import PacketLibrary
from hopweave_lab.studies.speed.payloads import SERIAL_BYTES
from hopweave_lab.studies.speed.scenario import GATEWAYS
from hopweave_lab.traffic.payload_check import PayloadCheck

RECENT = 1 << 19
"""So many packets may be on the air, or be waiting for their answers."""
UNORDERED = -1

_SAME_START_US = 3000
_NAMESAKES = 16


class Latency(NamedTuple):
    seconds: float
    """From sending the deciding report to receiving the uplink."""
    waited: bool
    """No fragment made the packet certain, so the controller waited for its end."""


class Answers:
    def __init__(self, library: PacketLibrary) -> None:
        self._deciding = np.column_stack([library.certain_turn, library.solvable_turn]).tolist()
        self._beats = [0] * RECENT
        self._starts = defaultdict[tuple[int, int], deque[tuple[int, int]]](
            lambda: deque(maxlen=_NAMESAKES)
        )
        self._unanswered_beats: deque[int] = deque()
        self.numbers = np.empty(RECENT, np.int64)
        """By serial, as the controller's orders gave them."""
        self.check = PayloadCheck()
        self.turns_s: list[float] = []
        """When each turn's reports were sent."""
        self.latencies: list[Latency] | None = None
        """They are noted only while this is a list."""

    def has_reached(self, beat: int) -> bool:
        """Whether every beat up to this one that began a packet has been answered."""
        return not self._unanswered_beats or self._unanswered_beats[0] > beat

    def enter(
        self, payload: bytes, beat: int, hops: tuple[int, int], start_us: int, awaited: bool
    ) -> bool:
        """`hops` are a channel and a word. It is refused if orders would not tell it apart."""
        serial, starts = int.from_bytes(payload[:SERIAL_BYTES]), self._starts[hops]
        for other_us, _ in starts:
            if abs(other_us - start_us) <= 2 * _SAME_START_US:
                return False
        starts.appendleft((start_us, serial))
        self._beats[serial % RECENT], self.numbers[serial % RECENT] = beat, UNORDERED
        self.check.expect(serial, payload, awaited=awaited)
        if not self._unanswered_beats or self._unanswered_beats[-1] != beat:
            self._unanswered_beats.append(beat)
        return True

    def note_orders(self, orders: Orders) -> None:
        columns = orders.packet, orders.channel_hz, orders.word, orders.payload_start_us
        for number, channel_hz, word, start_us in zip(*(c.tolist() for c in columns), strict=True):
            for true_us, serial in self._starts[channel_hz, word]:
                if abs(true_us - start_us) <= _SAME_START_US:
                    self.numbers[serial % RECENT] = number
                    self._reached(self._beats[serial % RECENT])
                    break

    def note_uplink(self, payload: bytes, now_s: float) -> None:
        if not self.check.deliver(serial := int.from_bytes(payload[:SERIAL_BYTES]), payload):
            return
        first_turn = self._beats[serial % RECENT] * GATEWAYS
        for waited, turn in enumerate(self._deciding[serial % len(self._deciding)]):
            if (turn := turn + first_turn) < len(self.turns_s):
                if self.latencies is not None:
                    self.latencies.append(Latency(now_s - self.turns_s[turn], bool(waited)))
                self._reached(turn // GATEWAYS)
                return

    def excuse_all(self) -> None:
        """For packets that were played before the gateways were calibrated."""
        self._unanswered_beats.clear()
        self.check.awaited.clear()

    def verify(self) -> None:
        check = self.check
        wrong, missing = check.wrong + len(check.unexpected), len(check.awaited)
        if wrong or missing or check.duplicated:
            counts = f"{wrong} wrong, {missing} missing, {check.duplicated} duplicated"
            raise HopweaveError(f"the controller's uplinks are not what was sent: {counts}")

    def _reached(self, beat: int) -> None:
        """Reports are handled nearly in order, so an answer to one vouches for those before it."""
        while self._unanswered_beats and self._unanswered_beats[0] <= beat:
            self._unanswered_beats.popleft()
