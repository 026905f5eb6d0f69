"""Play a library's packets over and over, at any rate, as reports. It does no I/O."""

from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from hopweave.arrays import Array
from hopweave.policy import Policy
from hopweave.wire.forwarding import MAX_ROWS, Fragments, Headers, origins_hz
from hopweave_controller.identity import packet_numbers
from hopweave_lab.harness.sample import report
from hopweave_lab.studies.speed.answers import Answers
from hopweave_lab.studies.speed.packet_library import PacketLibrary
from hopweave_lab.studies.speed.scenario import GATEWAYS

Reports = list[list[bytes]]
"""For each gateway, serialised `Report` messages."""

_Sent = tuple[Headers | Fragments, Array]
"""Rows in order of their gateways, and those gateways."""
_APART_US = 4000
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
        return self._reports(*self._rows(playing, age, age + 1))

    def unfinished(self, count: int, now_us: int, *, bare: bool = False) -> tuple[Reports, Reports]:
        """The headers, and then the fragments, of packets that stay open.

        Each is cut off at some moment before it could be decoded, or if `bare`, at once.
        """
        library, started = self._library, self._start(count, now_us, whole=False)
        open_beats = library.solvable_turn[started["packet"]] // GATEWAYS
        share = np.random.default_rng(self._started).random(len(started)) * (not bare)
        until = 1 + (share * np.minimum(open_beats, library.beats)).astype(np.int64)
        headers, fragments = self._rows(started, np.zeros_like(until), until)
        return self._reports(headers), self._reports(fragments)

    def _start(self, count: int, now_us: int, *, whole: bool) -> Array:
        started = np.empty(count, _PLAYING)
        started["packet"] = (self._started + np.arange(count)) % len(self._library)
        self._started += count
        sent = self._library.packets[started["packet"]]
        started["start_us"], started["beat"] = sent.payload_start_us + now_us, self.beat
        earlier, started["number"], later = (
            packet_numbers(sent.word, started["start_us"] + shift_us, origins_hz(sent))
            for shift_us in (-_APART_US, 0, _APART_US)
        )
        columns = started["packet"], started["number"], earlier, later
        entered = [
            # A controller would give it another number, or take it for the other packet.
            self._answers.played.keys().isdisjoint((number, *neighbours))
            and self._answers.enter(number, packet, self.beat, whole=whole)
            for packet, number, *neighbours in zip(*(c.tolist() for c in columns), strict=True)
        ]
        return started.compress(np.array(entered, bool))

    def _rows(self, playing: Array, first: Array, until: Array) -> tuple[_Sent, _Sent]:
        headers_of, fragments_of = self._library.headers, self._library.fragments
        heard, which = headers_of.during(playing["packet"], first, until)
        headers = replace(headers_of.table[heard], payload_start_us=playing["start_us"][which])
        rows, which = fragments_of.during(playing["packet"], first, until)
        fragments = replace(fragments_of.table[rows], packet=playing["number"][which])
        self.headers += len(headers)
        self.fragments += len(fragments)
        return (headers, headers_of.gateways[heard]), (fragments, fragments_of.gateways[rows])

    def _reports(self, *tables: _Sent) -> Reports:
        """Under `literal` each row has a report. Otherwise the tables share as few as they can."""
        reports, most = [], self._most_rows
        for gateway in range(GATEWAYS):
            own = [table[slice(*by.searchsorted([gateway, gateway + 1]))] for table, by in tables]
            cut = [[rows[at : at + most] for at in range(0, len(rows), most)] for rows in own]
            groups = zip(chain(*cut)) if most == 1 else zip_longest(*cut)
            reports.append([report(*filter(None, group)).SerializeToString() for group in groups])
        return reports
