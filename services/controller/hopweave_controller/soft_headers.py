"""Pool the replicas that gateways could not decode. It does no I/O, and is told the time.

Their word is unknown, and so is their shard. The owner of shard 0 pools them all, and puts the
headers that it finds in the log of reports, from which their owners take them.
"""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np
from prometheus_client import Counter

from hopweave.arrays import Array
from hopweave.phy.header import payload_durations_us
from hopweave.phy.origin import MOST_RESIDUAL_HZ, nearest_grid
from hopweave.pooling.corrections import Corrections
from hopweave.pooling.places import locate
from hopweave.pooling.replicas import Detected, PooledHeader, pool_headers
from hopweave.service.drops import drop
from hopweave.wire.forwarding import Headers
from hopweave.wire.soft import Replicas, unpack_llrs
from hopweave.wire.table import column
from hopweave_controller.roster import Roster
from hopweave_controller.soft_reports import SoftReport

_EVERY_US = 250_000
_KEPT_US = 2_500_000
_MOST_KEPT = 2000
_AFTER_END_US = 300_000

_replicas = Counter("hopweave_controller_replicas", "Undecoded header replicas that were reported.")
_pooled = Counter("hopweave_controller_pooled_headers", "Headers decoded from pooled replicas.")


@dataclass(eq=False)
class _Held(Replicas):
    gateway: Array = column("u8")
    arrived_us: Array = column("i8")


class HeaderPool:
    def __init__(self, tolerance_us: int, roster: Roster, *, patient: bool) -> None:
        """If `patient`, a header waits for its packet's end, as a gateway may decode it alone."""
        self._tolerance_us, self._roster, self._patient = tolerance_us, roster, patient
        self._held, self._new = _Held.empty(), list[_Held]()
        self._next_us = 0
        self._found: list[tuple[int, int, SoftReport]] = []
        self._order = itertools.count()

    @property
    def due_us(self) -> int | None:
        times_us = [self._next_us] if self._new else []
        return min(times_us + [due_us for due_us, _, _ in self._found[:1]], default=None)

    def note(self, gateway: int, replicas: Replicas, now_us: int) -> None:
        if count := len(replicas):
            _replicas.inc(count)
            whose, when = np.full(count, gateway, np.uint64), np.full(count, now_us)
            self._new.append(_Held(**vars(replicas), gateway=whose, arrived_us=when))

    def take(self, corrections: Corrections, now_us: int) -> list[SoftReport]:
        if self._new and now_us >= self._next_us:
            self._next_us = now_us + _EVERY_US
            self._pool(corrections, now_us)
        reports = []
        while self._found and self._found[0][0] <= now_us:
            reports.append(heapq.heappop(self._found)[2])
        return reports

    def _pool(self, corrections: Corrections, now_us: int) -> None:
        old = self._held[self._held.arrived_us > now_us - _KEPT_US]
        held, self._new = _Held.concatenate([old, *self._new]), []
        drop("too_many_replicas", max(len(held) - len(old) - _MOST_KEPT, 0))
        fresh, held = (np.arange(len(held)) >= len(old))[-_MOST_KEPT:], held[-_MOST_KEPT:]
        start_us, frequency_hz = corrections.to_network(
            held.gateway, held.start_us, held.frequency_hz.astype(np.int64)
        )
        detected = Detected(start_us, frequency_hz, unpack_llrs(held.llrs))
        left = np.ones(len(held), bool)
        for header in pool_headers(detected, fresh, self._tolerance_us):
            _pooled.inc()
            left[header.rows] = False
            self._report(header, held[header.rows], int(start_us[header.rows].max()), now_us)
        self._held = held[left]

    def _report(self, header: PooledHeader, held: _Held, latest_us: int, now_us: int) -> None:
        """Each gateway gets the header that it would have reported, had it decoded its replica."""
        words, due_us = header.words, now_us
        start_us, origin_hz = locate(words, held.start_us, held.frequency_hz)
        if self._patient:
            ahead_us = int((start_us - held.start_us)[held.start_us.argmax()])
            duration_us = int(payload_durations_us(words)[0])
            due_us = min(latest_us, now_us) + ahead_us + duration_us + _AFTER_END_US
        for row in np.unique(held.gateway, return_index=True)[1].tolist():
            gateway, one = int(held.gateway[row]), slice(row, row + 1)
            if not len(channels_hz := np.array(self._roster.channels_hz(gateway), np.int64)):
                continue
            channel_hz = channels_hz[np.abs(channels_hz - origin_hz[row]).argmin(), None]
            grid_offset, residual_hz = nearest_grid(words[one], channel_hz, origin_hz[one])
            if channel_hz[0] and abs(residual_hz[0]) <= MOST_RESIDUAL_HZ:
                levels = held.rssi_dbm[one], held.snr_db[one]
                found = Headers(
                    channel_hz, words[one], grid_offset, start_us[one], *levels, residual_hz
                )
                report = SoftReport(gateway, headers=found)
                heapq.heappush(self._found, (due_us, next(self._order), report))
