"""The reports that a gateway has numbered, kept so that it can send again what did not arrive."""

import secrets
from collections import deque
from collections.abc import Sequence
from itertools import islice

from hopweave.policy import LOOKBACK_MS, SHORT_LOOKBACK_MS
from hopweave.v1.forwarding_pb2 import Hello, Report

MAX_BYTES = 32 << 20

_OVERHEAD_BYTES = 150
_MOST_RESENT = 1000
_LAST_SEQUENCE = 2**32 - 1


class Journal:
    def __init__(self) -> None:
        self.session = 1 + secrets.randbelow(2**32 - 1)
        self.forgotten = self._stored = self._bytes = 0
        self._reports: deque[tuple[int, bytes]] = deque()

    @property
    def latest(self) -> int:
        return self.forgotten + len(self._reports)

    @property
    def is_spent(self) -> bool:
        """Whether its numbers have all but run out, so that a new journal is needed."""
        return self.latest > _LAST_SEQUENCE - 1_000_000

    def number(self, report: bytes, now_us: int) -> bytes:
        report += Report(sequence=self.latest + 1).SerializeToString()
        self._reports.append((now_us, report))
        self._bytes += len(report) + _OVERHEAD_BYTES
        self._forget(now_us)
        return report

    def hello(self, now_us: int) -> bytes:
        self._forget(now_us)
        hello = Hello(session=self.session, forgotten=self.forgotten, latest=self.latest)
        return Report(hello=hello).SerializeToString()

    def note_stored(self, stored: int, now_us: int) -> None:
        self._stored = stored
        self._forget(now_us)

    def has(self, runs: Sequence[int]) -> bool:
        """`runs` are pairs of a first and a last number."""
        return all(self.forgotten < number <= self.latest for number in runs)

    def again(self, runs: Sequence[int]) -> list[bytes]:
        reports: list[bytes] = []
        for first, last in zip(runs[::2], runs[1::2], strict=False):
            start = first - self.forgotten - 1
            stop = min(last - self.forgotten, start + _MOST_RESENT - len(reports))
            reports += (report for _, report in islice(self._reports, start, max(stop, start)))
        return reports

    def _forget(self, now_us: int) -> None:
        """Even a stored report is kept a while, since Redis can lose its last second."""
        while self._reports:
            kept_ms = SHORT_LOOKBACK_MS if self.forgotten < self._stored else LOOKBACK_MS
            if self._reports[0][0] > now_us - kept_ms * 1000 and self._bytes <= MAX_BYTES:
                return
            self._bytes -= len(self._reports.popleft()[1]) + _OVERHEAD_BYTES
            self.forgotten += 1
