"""Play new packets at any rate, each reported as one in the library was. It does no I/O.

A packet has a payload, hops and a carrier of its own. Its fragments wait for its order.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments
from hopweave.phy.header import header_words, hop_id_count, with_countdown
from hopweave.phy.origin import grid_hz
from hopweave.policy import Policy
from hopweave.wire.forwarding import Fragments, Headers, Packets
from hopweave_gateway.outbox import Outbox
from hopweave_lab.studies.speed.answers import RECENT, UNORDERED, Answers
from hopweave_lab.studies.speed.packet_library import PacketLibrary, Rows
from hopweave_lab.studies.speed.payloads import Payloads
from hopweave_lab.studies.speed.radios import Radios
from hopweave_lab.studies.speed.scenario import CODE, DATA_RATE, GATEWAYS, simulate

Reports = dict[int, list[bytes]]
"""By gateway, serialised `Report` messages."""

# Packets that are cut short are dated back, so that the controller does not wait for their end.
_LONG_AGO_US = 5_000_000
_PATIENCE_BEATS = 100
_PLAYING = np.dtype(
    [(name, "i8") for name in ("serial", "kind", "cell", "beat", "beats", "fragments_beat")]
    + [("channel_hz", "i8"), ("word", "u4"), ("origin_hz", "f8"), ("start_us", "i8")]
)
"""`kind` is a packet of the library, of which so many `beats` are played."""


class Load:
    def __init__(self, library: PacketLibrary, radios: Radios, answers: Answers) -> None:
        self._library, self._radios, self._answers = library, radios, answers
        self._rng = np.random.default_rng(2)
        self._hops = self._rng.permutation(list(product(simulate().channels_hz, _every_word())))
        self._playing = np.empty(0, _PLAYING)
        self._payloads = Payloads()
        self.started = self.rows = self.fragments = 0
        self.beat = 0
        """The next one."""

    @property
    def is_playing(self) -> bool:
        return len(self._playing) > 0

    def start(self, count: int, now_us: int) -> None:
        self._start(count, now_us, None)

    def start_unfinished(self, count: int, now_us: int, *, bare: bool = False) -> None:
        """Each is cut off at some moment before it could be decoded, or if `bare`, at once."""
        self._start(count, now_us - _LONG_AGO_US, self._rng.random(count) * (not bare))

    def next_beat(self) -> Reports:
        library, playing = self._library, self._playing
        first, until = (
            np.minimum(self.beat + n - playing["beat"], playing["beats"]) for n in (0, 1)
        )
        numbers = self._answers.numbers[playing["serial"] % RECENT]
        owed = playing["fragments_beat"].copy()
        playing["fragments_beat"] = served = np.where(numbers == UNORDERED, owed, until)
        outboxes = defaultdict[int, Outbox](
            lambda: Outbox(one_item_each=library.policy is Policy.LITERAL)
        )
        for table, gateways in (
            self._headers(library.headers, library.headers.table, first, until)[:2],
            self._wholes(first, until),
            self._fragments(owed, served, numbers),
        ):
            self.rows += len(gateways)
            for gateway, rows in _runs(gateways):
                outboxes[gateway].add(table[rows], 0)
        self.beat += 1
        waits = library.fragments.counts(playing["kind"], served, playing["beats"]) > 0
        waits &= self.beat < playing["beat"] + playing["beats"] + _PATIENCE_BEATS
        self._playing = playing.compress(waits | (until < playing["beats"]))
        packed = library.policy is Policy.LEAN and not self._radios.plain
        return {gateway: outbox.take(packed=packed) for gateway, outbox in outboxes.items()}

    def _start(self, count: int, now_us: int, shares: Array | None) -> None:
        library, new, rng = self._library, np.zeros(count, _PLAYING), self._rng
        new["serial"] = serials = self.started + np.arange(count)
        self.started += count
        new["kind"] = kinds = serials % len(library)
        new["cell"] = rng.integers(self._radios.cells, size=count)
        new["beat"], new["beats"] = self.beat, library.lengths[kinds]
        if shares is not None:
            new["beats"] = 1 + shares * np.minimum(
                library.solvable_turn[kinds] // GATEWAYS, new["beats"]
            )
        new["channel_hz"], new["word"] = self._hops[serials % len(self._hops)].T
        grid_offsets = rng.integers(DATA_RATE.grid_step, size=count) - DATA_RATE.grid_step // 2
        new["origin_hz"] = self._radios.sent_hz(grid_hz(new["channel_hz"], grid_offsets))
        new["start_us"] = library.starts_us[kinds] + now_us
        awaited = library.decodable[kinds] & (shares is None)
        columns = new["channel_hz"], new["word"], new["start_us"], awaited
        entered = [
            self._answers.enter(payload, self.beat, (channel_hz, word), start_us, due)
            for payload, channel_hz, word, start_us, due in zip(
                self._payloads.of(serials), *(column.tolist() for column in columns), strict=True
            )
        ]
        self._playing = np.concatenate([self._playing, new.compress(np.array(entered, bool))])

    def _due(self, recorded: Rows[Any], first: Array, until: Array) -> tuple[Array, Array, Array]:
        """In the order of their gateways: the recorded rows, their packets, and those gateways."""
        rows, which = recorded.during(self._playing["kind"], first, until)
        gateways = self._playing["cell"][which] * GATEWAYS + recorded.gateways[rows]
        order = np.argsort(gateways, kind="stable")
        return rows[order], which[order], gateways[order]

    def _headers(
        self, recorded: Rows[Any], table: Headers, first: Array, until: Array
    ) -> tuple[Headers, Array, Array, Array]:
        rows, which, gateways = self._due(recorded, first, until)
        heard, packets = table[rows], self._playing.take(which)
        heard.word = with_countdown(packets["word"], heard.word >> 2 & 3)
        heard.channel_hz, heard.payload_start_us = packets["channel_hz"], packets["start_us"]
        return (
            self._radios.measured(heard, packets["origin_hz"], gateways),
            gateways,
            rows,
            packets["serial"],
        )

    def _wholes(self, first: Array, until: Array) -> tuple[Packets, Array]:
        recorded = self._library.wholes
        headers, gateways, rows, serials = self._headers(
            recorded, recorded.table.headers, first, until
        )
        payloads = self._payloads.of(serials)
        return Packets(
            headers, payloads, [recorded.table.heard[n] for n in rows.tolist()]
        ), gateways

    def _fragments(self, first: Array, until: Array, numbers: Array) -> tuple[Fragments, Array]:
        rows, which, gateways = self._due(self._library.fragments, first, until)
        heard = self._library.fragments.table[rows]
        sent = self._payloads.fragments(self._playing["serial"][which], heard.fragment)
        self.fragments += len(rows)
        return replace(
            heard, packet=numbers[which], bits=heard.bits ^ fragments.to_bytes(sent)
        ), gateways


def _every_word() -> list[int]:
    shape = {"width_slots": DATA_RATE.width_slots, "grid_step": DATA_RATE.grid_step}
    hop_ids = np.arange(hop_id_count(**shape))
    code = {"payload_bytes": CODE.payload_bytes, "coding_rate": CODE.coding_rate}
    return list(header_words(**code, **shape, hop_id=hop_ids).tolist())


def _runs(ascending: Array) -> Iterator[tuple[int, slice]]:
    values, starts = np.unique(ascending, return_index=True)
    edges = pairwise([*starts.tolist(), len(ascending)])
    return zip(values.tolist(), (slice(*edge) for edge in edges), strict=True)
