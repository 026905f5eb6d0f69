"""What was played to a controller against what came back. It does no I/O."""

from collections import deque
from typing import NamedTuple

from hopweave.errors import HopweaveError
from hopweave_lab.studies.speed.packet_library import PacketLibrary
from hopweave_lab.studies.speed.scenario import GATEWAYS
from hopweave_lab.traffic.payload_check import PayloadCheck


class Latency(NamedTuple):
    seconds: float
    """From sending the deciding fragment to receiving the uplink."""
    waited: bool
    """No fragment made the packet certain, so the controller waited for its end."""


class Answers:
    def __init__(self, library: PacketLibrary) -> None:
        self._payloads, self._due = library.payloads, library.delivered.tolist()
        self._solvable = library.solvable_turn.tolist()
        self._certain = library.certain_turn.tolist()
        self.played: dict[int, tuple[int, int]] = {}
        self._unanswered_beats: deque[int] = deque()
        self.check = PayloadCheck()
        self.turns_s: list[float] = []
        """When each turn's reports were sent."""
        self.latencies: list[Latency] = []

    def has_reached(self, beat: int) -> bool:
        """Whether every beat up to this one that opened a packet has been answered."""
        return not self._unanswered_beats or self._unanswered_beats[0] > beat

    def enter(self, number: int, packet: int, beat: int, *, whole: bool) -> bool:
        self.played[number] = packet, beat
        self.check.expect(number, self._payloads[packet], awaited=whole and self._due[packet])
        if not self._unanswered_beats or self._unanswered_beats[-1] != beat:
            self._unanswered_beats.append(beat)
        return True

    def note_order(self, number: int) -> None:
        if played := self.played.get(number):
            self._reached(played[1])

    def note_uplink(self, number: int, payload: bytes, now_s: float) -> None:
        if self.check.deliver(number, payload):
            self._time(*self.played[number], now_s)

    def verify(self) -> None:
        check = self.check
        wrong, missing = check.wrong + len(check.unexpected), len(check.awaited)
        if wrong or missing or check.duplicated:
            counts = f"{wrong} wrong, {missing} missing, {check.duplicated} duplicated"
            raise HopweaveError(f"the controller's uplinks are not what was sent: {counts}")

    def _time(self, packet: int, beat: int, now_s: float) -> None:
        for turns, waited in ((self._certain, False), (self._solvable, True)):
            if (turn := beat * GATEWAYS + turns[packet]) < len(self.turns_s):
                self.latencies.append(Latency(now_s - self.turns_s[turn], waited))
                self._reached(turn // GATEWAYS)
                return

    def _reached(self, beat: int) -> None:
        """Reports are handled in order, so an answer to one vouches for all before it."""
        while self._unanswered_beats and self._unanswered_beats[0] <= beat:
            self._unanswered_beats.popleft()
