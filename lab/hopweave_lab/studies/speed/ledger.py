"""What was played to a controller against what came back. It does no I/O."""

from collections import deque
from typing import NamedTuple

from hopweave.errors import HopweaveError
from hopweave_lab.studies.speed.packet_library import Repertoire
from hopweave_lab.studies.speed.recording import GATEWAYS


class Latency(NamedTuple):
    seconds: float
    """From sending the deciding fragment to receiving the uplink."""
    waited: bool
    """No fragment made the packet certain, so the controller waited for its end."""


class Ledger:
    def __init__(self, repertoire: Repertoire) -> None:
        self._payloads, self._due = repertoire.payloads, repertoire.delivered.tolist()
        self._solvable = repertoire.solvable_turn.tolist()
        self._certain = repertoire.certain_turn.tolist()
        self._played: dict[int, tuple[int, int]] = {}
        self._unanswered_beats: deque[int] = deque()
        self._awaited: set[int] = set()
        self._delivered: set[int] = set()
        self._wrong = self._duplicated = 0
        self.turns_s: list[float] = []
        """When each turn's reports were sent."""
        self.latencies: list[Latency] = []

    def __contains__(self, number: int) -> bool:
        return number in self._played

    @property
    def played(self) -> int:
        return len(self._played)

    @property
    def delivered(self) -> int:
        return len(self._delivered)

    @property
    def missing(self) -> int:
        return len(self._awaited)

    @property
    def oldest_unanswered_beat(self) -> int | None:
        """The first beat that opened a packet and that the controller may not have reached."""
        return self._unanswered_beats[0] if self._unanswered_beats else None

    def enter(self, number: int, packet: int, beat: int, *, whole: bool) -> bool:
        self._played[number] = packet, beat
        if whole and self._due[packet]:
            self._awaited.add(number)
        if not self._unanswered_beats or self._unanswered_beats[-1] != beat:
            self._unanswered_beats.append(beat)
        return True

    def note_order(self, number: int) -> None:
        if played := self._played.get(number):
            self._reached(played[1])

    def note_uplink(self, number: int, payload: bytes, now_s: float) -> None:
        played = self._played.get(number)
        if played is None or payload != self._payloads[played[0]]:
            self._wrong += 1
        elif number in self._delivered:
            self._duplicated += 1
        else:
            self._delivered.add(number)
            self._awaited.discard(number)
            self._time(*played, now_s)

    def check(self) -> None:
        faults = {"wrong": self._wrong, "missing": self.missing, "duplicated": self._duplicated}
        if any(faults.values()):
            counts = ", ".join(f"{count} {kind}" for kind, count in faults.items() if count)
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
