"""What one server has yet to acknowledge. It is bounded in size and in age."""

from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter

from prometheus_client import Counter

from hopweave.service.drops import drop
from hopweave_controller.outputs.reception import Reception

_CAPACITY = 50_000
_TOKENS = 1 << 16

_receptions = Counter(
    "hopweave_output_receptions",
    "Uplinks for a network server, one for each contributing gateway, by their fate.",
    ["output", "fate"],
)


class Backlog:
    """Each reception meets one fate: acknowledged, unacknowledged if sent, or else dropped.

    Receptions queue in lanes, so that a lane that must wait holds back no other. They leave in
    messages, each with a 16-bit token by which the server acknowledges it.
    """

    def __init__(
        self,
        output: str,
        patience_s: float,
        *,
        capacity: int = _CAPACITY,
        lane_of: Callable[[Reception], int] = lambda _: 0,
    ) -> None:
        self._output, self._patience_s, self._capacity = output, patience_s, capacity
        self._lane_of = lane_of
        self._lanes: dict[int, deque[tuple[float, Reception]]] = {}
        self._sent: OrderedDict[int, tuple[float, list[Reception]]] = OrderedDict()
        self._token = self._queued = self._awaited = 0
        self._fates = {
            fate: _receptions.labels(output, fate)
            for fate in ("acknowledged", "unacknowledged", "dropped")
        }

    def __len__(self) -> int:
        return self._queued + self._awaited

    @property
    def lanes(self) -> list[int]:
        """Those with a queue. The one that has waited longest for a turn comes first."""
        return list(self._lanes)

    def add(self, receptions: Iterable[Reception], now_s: float) -> None:
        """When it is full the oldest of the longest lane go, as their windows have passed."""
        deadline_s = now_s + self._patience_s
        for reception in receptions:
            lane = self._lane_of(reception)
            self._lanes.setdefault(lane, deque()).append((deadline_s, reception))
            self._queued += 1
        while (excess := self._queued - self._capacity) > 0:
            longest = max(self._lanes, key=lambda lane: len(self._lanes[lane]))
            self._lose("dropped", len(self._dequeue(longest, excess)))

    def queued(self, lane: int = 0) -> Iterator[Reception]:
        return (reception for _, reception in self._lanes.get(lane, ()))

    def take(self, count: int, lane: int = 0) -> tuple[int, list[Reception]]:
        """A message's token, and its receptions: the next `count` of the lane, which may be 0."""
        self._token = token = (self._token + 1) % _TOKENS
        self._settle(token, "unacknowledged")
        taken = self._dequeue(lane, count)
        receptions = [reception for _, reception in taken]
        if taken:
            self._sent[token] = taken[-1][0], receptions
            self._awaited += len(taken)
        return token, receptions

    def awaited(self) -> list[tuple[int, list[Reception]]]:
        """The messages that were taken, and are not yet acknowledged."""
        return [(token, receptions) for token, (_, receptions) in self._sent.items()]

    def acknowledge(self, token: int) -> list[Reception]:
        """Returns the message's receptions, unless they have met their fate already."""
        return self._settle(token, "acknowledged")

    def expire(self, now_s: float) -> None:
        for lane, queue in list(self._lanes.items()):
            if queue[0][0] <= now_s:
                overdue = bisect_right(queue, now_s, key=itemgetter(0))
                self._lose("dropped", len(self._dequeue(lane, overdue)))
        while self._sent and next(iter(self._sent.values()))[0] <= now_s:
            self._settle(next(iter(self._sent)), "unacknowledged")

    def _dequeue(self, lane: int, count: int) -> list[tuple[float, Reception]]:
        queue = self._lanes.pop(lane, deque())
        taken = [queue.popleft() for _ in range(min(count, len(queue)))]
        self._queued -= len(taken)
        if queue:
            self._lanes[lane] = queue
        return taken

    def _settle(self, token: int, fate: str) -> list[Reception]:
        _, receptions = self._sent.pop(token, (0, []))
        self._awaited -= len(receptions)
        if fate == "acknowledged":
            self._fates[fate].inc(len(receptions))
        else:
            self._lose(fate, len(receptions))
        return receptions

    def _lose(self, fate: str, count: int) -> None:
        if count:
            self._fates[fate].inc(count)
            drop(f"{self._output}_{'unsent' if fate == 'dropped' else fate}", count)
