"""Reports between the broker and Redis."""

from collections import deque

from hopweave.service.drops import drop

MAX_MESSAGES = 10_000
MAX_BYTES = 32 << 20
BATCH_MESSAGES = 2000

_BATCH_BYTES = 1 << 20
# What a message costs to hold and to read, besides its length.
_OVERHEAD_BYTES = MAX_BYTES // MAX_MESSAGES // 8


class Inbox:
    """Gateways take turns, and when it is full the one that holds most loses its oldest reports."""

    def __init__(self) -> None:
        self._queues: dict[int, deque[tuple[int, bytes]]] = {}
        self._costs: dict[int, int] = {}
        self._count = self._bytes = 0
        self.shed: set[int] = set()
        """The gateways that have lost a report here, and have yet to be told."""

    def __len__(self) -> int:
        return self._count

    @property
    def oldest_us(self) -> int | None:
        """When the report that has waited longest arrived."""
        return min((queue[0][0] for queue in self._queues.values()), default=None)

    def add(self, gateway: int, report: bytes, now_us: int) -> None:
        if gateway not in self._queues:
            self._queues[gateway], self._costs[gateway] = deque(), 0
        self._queues[gateway].append((now_us, report))
        self._costs[gateway] += len(report) + _OVERHEAD_BYTES
        self._count += 1
        self._bytes += len(report)
        while self._count > MAX_MESSAGES or (self._bytes > MAX_BYTES and self._count > 1):
            self._shed_from(max(self._costs, key=self._costs.__getitem__))

    def take(self) -> list[tuple[int, bytes]]:
        """Pairs of a gateway's EUI and its report. Each gateway's stay in their order."""
        if self._count <= BATCH_MESSAGES and self._bytes <= _BATCH_BYTES:
            taken = [(g, report) for g, queue in self._queues.items() for _, report in queue]
            self._queues, self._costs, self._count, self._bytes = {}, {}, 0, 0
            return taken
        taken, floor = [], self._bytes - _BATCH_BYTES
        turns = deque(self._queues)
        while turns and self._bytes > floor and len(taken) < BATCH_MESSAGES:
            gateway = turns.popleft()
            taken.append((gateway, self._pop(gateway)))
            if gateway in self._queues:
                turns.append(gateway)
        self._queues = {gateway: self._queues[gateway] for gateway in turns}
        return taken

    def _shed_from(self, gateway: int) -> None:
        """Several at a time, so that the search for the gateway is rare."""
        count = max(len(self._queues[gateway]) // 16, 1)
        for _ in range(count):
            self._pop(gateway)
        self.shed.add(gateway)
        drop("inbox_full", count, f"from {gateway:016x}, which will be asked for them again")

    def _pop(self, gateway: int) -> bytes:
        _, report = self._queues[gateway].popleft()
        self._costs[gateway] -= len(report) + _OVERHEAD_BYTES
        self._count -= 1
        self._bytes -= len(report)
        if not self._queues[gateway]:
            del self._queues[gateway], self._costs[gateway]
        return report
