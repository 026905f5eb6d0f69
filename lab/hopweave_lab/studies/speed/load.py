"""Play a library's packets over and over, at any rate, as reports. It does no I/O."""

from collections.abc import Iterator
from itertools import pairwise, zip_longest

import numpy as np

from hopweave.arrays import Array
from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import MAX_ROWS, Fragments, Headers
from hopweave_controller.identity import neighbouring_numbers, packet_numbers
from hopweave_lab.studies.speed.answers import Answers
from hopweave_lab.studies.speed.packet_library import PacketLibrary
from hopweave_lab.studies.speed.scenario import GATEWAYS

Reports = list[list[bytes]]
"""For each gateway, serialised `Report` messages."""

_PLAYING = np.dtype([("packet", "i8"), ("number", "u4"), ("start_us", "i8"), ("beat", "i8")])


class Load:
    def __init__(self, library: PacketLibrary, answers: Answers) -> None:
        self._library, self._answers = library, answers
        self._most_rows = 1 if library.policy is Policy.LITERAL else MAX_ROWS
        self._playing = np.empty(0, _PLAYING)
        self._started = 0
        self.beat = 0
        """The next one."""
        self.headers = self.fragments = 0
        """Rows so far."""

    @property
    def is_playing(self) -> bool:
        return len(self._playing) > 0

    def next_beat(self, new_packets: int, now_us: int) -> Reports:
        playing = np.concatenate([self._playing, self._start(new_packets, now_us, whole=True)])
        age = self.beat - playing["beat"]
        self._playing = playing[age + 1 < self._library.beats]
        self.beat += 1
        headers, fragments = self._rows(playing, age, age + 1)
        if self._most_rows == 1:
            return [_reports(h) + _reports(f) for h, f in zip(headers, fragments, strict=True)]
        return [_reports(h, f) for h, f in zip(headers, fragments, strict=True)]

    def unfinished(self, count: int, now_us: int, *, bare: bool = False) -> tuple[Reports, Reports]:
        """The headers, and then the fragments, of packets that stay open.

        Each is cut off at some moment before it could be decoded, or if `bare`, at once.
        """
        library, started = self._library, self._start(count, now_us, whole=False)
        open_beats = library.solvable_turn[started["packet"]] // GATEWAYS
        share = np.random.default_rng(self._started).random(len(started)) * (not bare)
        until = 1 + (share * np.minimum(open_beats, library.beats)).astype(np.int64)
        headers, fragments = self._rows(started, np.zeros_like(until), until)
        return [_reports(h) for h in headers], [_reports(f) for f in fragments]

    def _start(self, count: int, now_us: int, *, whole: bool) -> Array:
        started = np.empty(count, _PLAYING)
        started["packet"] = (self._started + np.arange(count)) % len(self._library)
        self._started += count
        sent = self._library.packets[started["packet"]]
        started["start_us"], started["beat"] = sent.payload_start_us + now_us, self.beat
        level = np.zeros(count)
        heard = Headers(
            sent.channel_hz, sent.word, sent.grid_offset, started["start_us"], level, level
        )
        started["number"] = packet_numbers(heard)
        columns = started["packet"], started["number"], neighbouring_numbers(heard)
        entered = [
            # A controller would give it another number, or take it for the other packet.
            neighbour not in self._answers.played
            and number not in self._answers.played
            and self._answers.enter(number, packet, self.beat, whole=whole)
            for packet, number, neighbour in zip(*(c.tolist() for c in columns), strict=True)
        ]
        return started.compress(np.array(entered, bool))

    def _rows(
        self, playing: Array, first: Array, until: Array
    ) -> tuple[list["_Pieces"], list["_Pieces"]]:
        recorded = self._library
        rows, which = recorded.headers.during(playing["packet"], first, until)
        headers = recorded.headers.table[rows]
        headers.payload_start_us = playing["start_us"][which]
        heard = self._cut("headers", headers, recorded.headers.gateways[rows])
        rows, which = recorded.fragments.during(playing["packet"], first, until)
        fragments = recorded.fragments.table[rows]
        fragments.packet = playing["number"][which]
        self.headers += len(headers)
        self.fragments += len(fragments)
        return list(heard), list(
            self._cut("fragments", fragments, recorded.fragments.gateways[rows])
        )

    def _cut(self, field: str, table: Headers | Fragments, gateways: Array) -> Iterator["_Pieces"]:
        """Columns become bytes once, and each message takes a slice of them."""
        whole = getattr(Report(), field)
        table.write(whole)
        columns = [(f.name, data, len(data) // len(table)) for f, data in whole.ListFields()]
        for first, until in pairwise(gateways.searchsorted(np.arange(GATEWAYS + 1)).tolist()):
            edges = pairwise([*range(first, until, self._most_rows), until])
            yield [
                {field: {name: data[a * size : b * size] for name, data, size in columns}}
                for a, b in edges
            ]


_Pieces = list[dict[str, dict[str, bytes]]]
"""One gateway's rows of one table, as the fields of as many reports as they need."""


def _reports(pieces: _Pieces, others: _Pieces | None = None) -> list[bytes]:
    pairs = zip_longest(pieces, others or (), fillvalue=dict[str, dict[str, bytes]]())
    return [Report(**one, **other).SerializeToString() for one, other in pairs]  # type: ignore[arg-type]
