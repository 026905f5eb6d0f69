"""A gateway's part in soft pooling. It does no I/O, and is told the time.

It keeps nothing of an ask once that is answered, so a repeated ask is simply answered again.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from prometheus_client import Counter

from hopweave.arrays import Array
from hopweave.phy.frame import HEADER_US, MAX_REPLICAS
from hopweave.pooling.places import words_at
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import Headers, Orders, end_us, origins_hz
from hopweave.wire.soft import (
    SLOT_GAIN_DB,
    SOFT_BITS_PER_LLR,
    Answered,
    Replicas,
    SoftAsks,
    SoftValues,
)
from hopweave_gateway.lookback import LookbackBuffer
from hopweave_gateway.tracker import Tracker

MAX_ASKS = 5000
MAX_REPLICAS_HELD = 5000

_EXPLAINED_WITHIN_US = MAX_REPLICAS * HEADER_US + 200_000
"""From a replica's start until an order for its packet should have come, if anyone decoded it."""
_ASKS_AT_ONCE = 500
_REPLICAS_EVERY_US = 300_000
_REMEMBERED_US = 6_000_000
_ROW_BYTES, _FRAMING_BYTES = 68, 150

_reported = Counter("hopweave_gateway_soft_reported", "Soft values reported.", ["kind"])
_fragments, _replicas = _reported.labels("fragment"), _reported.labels("replica")


class SoftDesk:
    def __init__(self, tolerance_us: int) -> None:
        self._tolerance_us = tolerance_us
        self.look: Callable[[SoftAsks], None] | None = None
        """For a radio that demodulates on demand. It answers through `answer`."""
        self.is_due = False
        """Whether `take` has anything."""
        self._asks = SoftAsks.concatenate([])
        self._values: list[SoftValues] = []
        self._answered: list[Answered] = []
        self._held, self._unexplained = list[Replicas](), list[Replicas]()
        self._known = deque[tuple[int, Headers | Orders]]()
        self._sifted_us = 0

    def ask(self, asks: SoftAsks) -> None:
        """They are in the radio's own time and frequency."""
        drop("too_many_asks", max(len(self._asks) + len(asks) - MAX_ASKS, 0))
        self._asks = SoftAsks.concatenate([self._asks, asks])[-MAX_ASKS:]

    def serve(self, buffer: LookbackBuffer, clock_us: int) -> None:
        """Deal with the asks whose packets have ended, and with the replicas that have waited."""
        if len(self._asks):
            ended = end_us(self._asks.orders) + self._tolerance_us <= clock_us
            asks, self._asks = self._asks[ended], self._asks[~ended]
            if self.look:
                for first in range(0, len(asks), _ASKS_AT_ONCE):
                    self.look(asks[first : first + _ASKS_AT_ONCE])
            elif len(asks):
                values = self._from_soft_bits(asks, buffer, clock_us)
                self.answer(values, Answered(asks.orders.packet))
        if self._held and abs(clock_us - self._sifted_us) >= _REPLICAS_EVERY_US:
            self._sift(clock_us)

    def answer(self, values: SoftValues, answered: Answered) -> None:
        _fragments.inc(len(values))
        self._values = [*self._values[-MAX_ASKS:], values]
        self._answered = [*self._answered[-MAX_ASKS:], answered]
        self.is_due = True

    def hold(self, replicas: Replicas) -> None:
        """Most are of packets that some gateway has decoded, and so are never reported."""
        self._held.append(replicas)

    def note_packets(self, packets: Headers | Orders, clock_us: int) -> None:
        """Headers and orders, in the radio's own time and frequency."""
        if self.look:
            self._known.append((clock_us, packets))
            while abs(clock_us - self._known[0][0]) > _REMEMBERED_US:
                self._known.popleft()

    def take(self, most_bytes: int) -> list[bytes]:
        """Serialised `Report` messages. An ask is called answered only after all its values."""
        if not self.is_due:
            return []
        step, reports = max((most_bytes - _FRAMING_BYTES) // _ROW_BYTES, 1), [Report()]
        room = step
        for name, table in (
            ("replicas", Replicas.concatenate(self._unexplained)),
            ("soft", SoftValues.concatenate(self._values)),
            ("", Answered.concatenate(self._answered)),
        ):
            for first in range(0, len(table), step):
                if len(some := table[first : first + step]) > room:
                    reports.append(Report())
                    room = step
                some.write(getattr(reports[-1], name) if name else reports[-1])
                room -= len(some)
        self._values, self._answered, self._unexplained, self.is_due = [], [], [], False
        return [data for report in reports if (data := report.SerializeToString())]

    def _from_soft_bits(self, asks: SoftAsks, buffer: LookbackBuffer, clock_us: int) -> SoftValues:
        tracker, orders = Tracker(buffer, self._tolerance_us), asks.orders
        tracker.follow(Orders(**vars(orders) | {"packet": np.arange(len(asks))}))
        found = tracker.match(clock_us)
        if not found or (soft_bits := found.fragments.soft_bits) is None:
            return SoftValues.empty()
        heard = found.fragments
        values = SoftValues.of_llrs(
            orders.packet[heard.packet],
            heard.fragment,
            10 ** ((heard.snr_db + SLOT_GAIN_DB) / 10),
            soft_bits / SOFT_BITS_PER_LLR,
        )
        return values[asks.wanted[heard.packet, heard.fragment] & soft_bits.any(axis=1)]

    def _sift(self, clock_us: int) -> None:
        held, self._sifted_us = Replicas.concatenate(self._held), clock_us
        drop("too_many_replicas", max(len(held) - MAX_REPLICAS_HELD, 0))
        held = held[-MAX_REPLICAS_HELD:]
        if self._known:
            columns = [(p.word, p.payload_start_us, origins_hz(p)) for _, p in self._known]
            words, starts_us, origins = map(np.concatenate, zip(*columns, strict=True))
            known: tuple[Array, Array, Array] = words, starts_us, origins
            held = held[words_at(held.start_us, held.frequency_hz, known, self._tolerance_us) == 0]
        ripe = np.abs(clock_us - held.start_us) > _EXPLAINED_WITHIN_US
        self._held = [] if ripe.all() else [held[~ripe]]
        if ripe.any():
            _replicas.inc(int(ripe.sum()))
            self._unexplained = [*self._unexplained[-20:], held[ripe]]
            self.is_due = True
