"""Which of each gateway's numbered reports are stored, and asking for the rest. It does no I/O."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from prometheus_client import Counter

from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Receipt
from hopweave_controller.batch import Greeting
from hopweave_controller.roster import MAX_GATEWAYS

# Reports overtake each other on their way through several controllers.
_PATIENCE_US = 500_000
_RETRY_US, _LONGEST_RETRY_US = 2_000_000, 30_000_000
# The whole network is asked for about so many reports at a time, which leaves room for live ones.
_ASKED_AT_ONCE, _MOST_EACH, _LEAST_EACH = 900, 200, 2
# A receipt that asks for nothing only lets a gateway free memory, so it is rare.
_TELL_AFTER_REPORTS, _TELL_AFTER_US = 500, 300_000_000
_MOST_AHEAD = 100_000
_STORED = struct.Struct("<QII")

_asked = Counter(
    "hopweave_controller_reports_asked_for", "Reports that gateways were asked for again."
)


@dataclass(slots=True)
class _Session:
    number: int
    stored: int
    latest: int = 0
    ahead: set[int] = field(default_factory=set)
    """Reports beyond a gap."""
    told: int = 0
    told_us: int = 0
    asked_until: int = 0
    retry_us: int = _RETRY_US
    first: bool = False

    def advance(self) -> None:
        while self.stored + 1 in self.ahead:
            self.stored += 1
            self.ahead.remove(self.stored)


class Receipts:
    def __init__(self, saved: bytes, now_us: int) -> None:
        self._sessions = {
            gateway: _Session(number, stored, told=stored, told_us=now_us)
            for gateway, number, stored in _STORED.iter_unpack(saved)
        }
        self._due_us: dict[int, int] = {}
        self._greeted: set[int] = set()
        self.changed = False

    @property
    def due_us(self) -> int | None:
        return min(self._due_us.values(), default=None)

    @property
    def missing(self) -> int:
        """Reports that gateways are being asked for."""
        sessions = (self._sessions.get(gateway) for gateway in list(self._due_us))
        return sum(max(s.latest - s.stored - len(s.ahead), 0) for s in sessions if s)

    def save(self) -> bytes:
        self.changed = False
        return b"".join(_STORED.pack(g, s.number, s.stored) for g, s in self._sessions.items())

    def greet(self, greeting: Greeting, now_us: int) -> None:
        gateway, number, forgotten, latest = greeting
        session = self._sessions.get(gateway)
        if session is None and len(self._sessions) >= MAX_GATEWAYS:
            return
        if session is None or session.number != number:
            session = self._sessions[gateway] = _Session(number, latest, first=True)
        elif forgotten > session.stored:
            lost = forgotten - session.stored - sum(n <= forgotten for n in session.ahead)
            drop("report_not_repaired", lost, f"{gateway:016x} was out of touch for too long")
        session.stored, session.latest = max(min(session.stored, latest), forgotten), latest
        session.ahead = {n for n in session.ahead if session.stored < n <= latest}
        session.advance()
        session.retry_us, self._due_us[gateway], self.changed = _RETRY_US, now_us, True
        self._greeted.add(gateway)

    def note(self, sequences: Iterable[tuple[int, int]], now_us: int) -> None:
        for gateway, sequence in sequences:
            if (session := self._sessions.get(gateway)) is None:
                self._due_us.setdefault(gateway, now_us + _PATIENCE_US)
                continue
            self.changed = True
            if sequence == session.stored + 1:
                session.stored = sequence
                if session.ahead:
                    session.advance()
            elif sequence > session.stored and len(session.ahead) < _MOST_AHEAD:
                session.ahead.add(sequence)
            if sequence > session.latest:
                session.latest = sequence
            if session.stored < session.latest:
                if session.stored >= session.asked_until > 0:
                    session.asked_until, session.retry_us = 0, _RETRY_US
                    self._due_us[gateway] = now_us
                self._due_us.setdefault(gateway, now_us + _PATIENCE_US)
            elif self._is_worth_telling(session, now_us):
                self._due_us[gateway] = now_us
            elif self._due_us and gateway not in self._greeted:
                session.asked_until = 0
                self._due_us.pop(gateway, None)

    def forget_gaps(self, gateway: int) -> None:
        """It has gone offline, and will say hello when it is back."""
        if gateway not in self._greeted:
            self._due_us.pop(gateway, None)

    def take_due(self, now_us: int) -> Iterator[tuple[int, Receipt, bool]]:
        """Each gateway with its receipt, and whether that answers a hello."""
        most = min(max(_ASKED_AT_ONCE // max(len(self._due_us), 1), _LEAST_EACH), _MOST_EACH)
        for gateway in [gateway for gateway, due_us in self._due_us.items() if due_us <= now_us]:
            del self._due_us[gateway]
            if (session := self._sessions.get(gateway)) is None:
                yield gateway, Receipt(), False
                continue
            gap = range(session.stored + 1, session.latest + 1)
            missing = list(islice((n for n in gap if n not in session.ahead), most))
            if missing:
                _asked.inc(len(missing))
                session.asked_until, self._due_us[gateway] = missing[-1], now_us + session.retry_us
                session.retry_us = min(2 * session.retry_us, _LONGEST_RETRY_US)
            receipt = Receipt(
                session=session.number,
                stored=session.stored,
                missing=_runs(missing),
                first=session.first,
            )
            session.told, session.told_us, session.first = session.stored, now_us, False
            yield gateway, receipt, gateway in self._greeted
            self._greeted.discard(gateway)

    @staticmethod
    def _is_worth_telling(session: _Session, now_us: int) -> bool:
        untold = session.stored - session.told
        return untold >= _TELL_AFTER_REPORTS or now_us - session.told_us >= _TELL_AFTER_US


def _runs(numbers: list[int]) -> list[int]:
    """The first and the last of each run of ascending numbers."""
    ends: list[int] = []
    for number in numbers:
        if ends and ends[-1] == number - 1:
            ends[-1] = number
        else:
            ends += number, number
    return ends
