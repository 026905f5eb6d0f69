"""What one server has yet to acknowledge. It is bounded in size, and outlasts an outage."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

from prometheus_client import Counter, Gauge

from hopweave.service.drops import drop
from hopweave_controller.outputs.reception import Reception

_CAPACITY = 200_000
_TOKENS = 1 << 16
# A server handles uplinks side by side, and discards a frame that a later one has overtaken. So a
# backlog is played back in its own rhythm, only faster, and without its longer silences.
CATCH_UP_SPEED = 5.0
_LONGEST_PAUSE_S = 0.3

_receptions = Counter(
    "hopweave_output_receptions",
    "Uplinks for a network server, one for each contributing gateway, by their fate.",
    ["output", "fate"],
)
_size = Gauge("hopweave_output_backlog", "Receptions that have yet to meet a fate.", ["output"])


class _Entry(NamedTuple):
    queued_s: float
    reception: Reception
    sends: int = 0


class Backlog:
    """Each reception meets one fate: acknowledged, unacknowledged if sent, or else dropped.

    Receptions queue in lanes, so that a lane that must wait holds back no other. They leave in
    messages, each with a 16-bit token by which the server acknowledges it.
    """

    def __init__(
        self,
        output: str,
        *,
        capacity: int = _CAPACITY,
        catch_up_speed: float = CATCH_UP_SPEED,
        lane_of: Callable[[Reception], int] = lambda _: 0,
    ) -> None:
        self._output, self._capacity, self._lane_of = output, capacity, lane_of
        self._speed = catch_up_speed
        self._lanes: dict[int, deque[_Entry]] = {}
        self._sent: OrderedDict[int, tuple[float, list[_Entry]]] = OrderedDict()
        self._token = self._queued = self._awaited = 0
        self._horizon_s, self._advanced_s = -math.inf, 0.0
        """What was queued up to the horizon may be sent."""
        self._fates = {
            fate: _receptions.labels(output, fate)
            for fate in ("acknowledged", "unacknowledged", "dropped")
        }
        _size.labels(output).set_function(self.__len__)

    def __len__(self) -> int:
        return self._queued + self._awaited

    @property
    def lanes(self) -> list[int]:
        """Those with a queue. The one that has waited longest for a turn comes first."""
        return list(self._lanes)

    @property
    def first_sent_s(self) -> float:
        """When the oldest unacknowledged message was sent, if there is one."""
        return next(iter(self._sent.values()))[0] if self._sent else math.inf

    def add(self, receptions: Iterable[Reception], now_s: float) -> None:
        """When it is full, the oldest of the longest lane go."""
        if not self._queued and now_s >= self._advanced_s:
            self._horizon_s, self._advanced_s = now_s, now_s
        for reception in receptions:
            self._lane(reception).append(_Entry(now_s, reception))
            self._queued += 1
        while (excess := self._queued - self._capacity) > 0:
            longest = max(self._lanes, key=lambda lane: len(self._lanes[lane]))
            self._lose("dropped", self._dequeue(longest, excess), "the backlog is full")

    def rewind(self, now_s: float) -> None:
        """The server is back: play the queue from its start, and not all at once."""
        self._horizon_s, self._advanced_s = -math.inf, now_s

    def ready_lanes(self, now_s: float) -> list[int]:
        """The lanes whose first reception may be sent now."""
        heads = {lane: queue[0].queued_s for lane, queue in self._lanes.items()}
        played_s = self._horizon_s + self._speed * (now_s - self._advanced_s)
        skipped_s = min(heads.values(), default=now_s) - self._speed * _LONGEST_PAUSE_S
        self._horizon_s, self._advanced_s = min(max(played_s, skipped_s), now_s), now_s
        return [lane for lane, queued_s in heads.items() if queued_s <= self._horizon_s]

    def ready(self, lane: int = 0) -> Iterator[Reception]:
        """What may be sent of a lane, as of the last call of `ready_lanes`."""
        entries = takewhile(lambda one: one.queued_s <= self._horizon_s, self._lanes.get(lane, ()))
        return (entry.reception for entry in entries)

    def take(self, count: int, now_s: float, lane: int = 0) -> int:
        """The token of a message with the next `count` receptions of the lane, which may be 0."""
        self._token = token = (self._token + 1) % _TOKENS
        self._lose("unacknowledged", self._forget(token), "its token came round again")
        if taken := self._dequeue(lane, count):
            self._sent[token] = now_s, taken
            self._awaited += len(taken)
        return token

    def acknowledge(self, token: int) -> list[Reception]:
        """Returns the message's receptions, unless it was given up on already."""
        entries = self._forget(token)
        self._fates["acknowledged"].inc(len(entries))
        return [entry.reception for entry in entries]

    def recall(self, sent_by_s: float, most_sends: float = math.inf) -> None:
        """Queue again, at the front, what was sent by then and is still unacknowledged."""
        recalled: list[_Entry] = []
        while self._sent and self.first_sent_s <= sent_by_s:
            recalled += self._forget(next(iter(self._sent)))
        self._lose(
            "unacknowledged", [e for e in recalled if e.sends + 1 >= most_sends], "no answer"
        )
        for queued_s, reception, sends in reversed(recalled):
            if sends + 1 < most_sends:
                self._lane(reception).appendleft(_Entry(queued_s, reception, sends + 1))
                self._queued += 1

    def abandon(self) -> None:
        self.recall(math.inf, most_sends=1)
        for lane in self.lanes:
            self._lose("dropped", self._dequeue(lane, self._queued), "the controller is stopping")

    def _lane(self, reception: Reception) -> deque[_Entry]:
        if (lane := self._lane_of(reception)) not in self._lanes:
            self._lanes[lane] = deque()
        return self._lanes[lane]

    def _dequeue(self, lane: int, count: int) -> list[_Entry]:
        queue = self._lanes.pop(lane, deque())
        taken = [queue.popleft() for _ in range(min(count, len(queue)))]
        self._queued -= len(taken)
        if queue:
            self._lanes[lane] = queue
        return taken

    def _forget(self, token: int) -> list[_Entry]:
        _, entries = self._sent.pop(token, (0, []))
        self._awaited -= len(entries)
        return entries

    def _lose(self, fate: str, entries: list[_Entry], why: str) -> None:
        if entries:
            self._fates[fate].inc(len(entries))
            drop(f"{self._output}_{'unsent' if fate == 'dropped' else fate}", len(entries), why)
