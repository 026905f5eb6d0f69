"""From header bursts to header reports."""

from collections import deque

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.copies import HARD_BIT
from hopweave.phy.frame import HEADER_BURST_BITS, HEADER_US, MAX_REPLICAS, SLOT_HZ
from hopweave.phy.header import Header, with_countdown
from hopweave.phy.header_coding import decode_headers
from hopweave.phy.hopping import header_slots
from hopweave.phy.origin import MOST_RESIDUAL_HZ, SAME_ORIGIN_HZ, nearest_grid
from hopweave.service.drops import drop
from hopweave.wire.feed import Bursts
from hopweave.wire.forwarding import Headers, end_us, origins_hz

MAX_HEARD = 200_000

_HARD = np.array([-HARD_BIT, HARD_BIT], np.int8)[
    np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
]
"""Each byte as eight soft bits."""
# Small tables cost far more than their rows, so so many are joined into one.
_JOINED_BATCHES = 32


def read_headers(bursts: Bursts, rows: Array, channels_hz: Array) -> Headers:
    """Decode the bursts in these rows."""
    soft = _HARD[bursts.bits[rows]].reshape(len(rows), -1)[:, :HEADER_BURST_BITS]
    if bursts.soft_bits is not None:
        given = bursts.soft_bits[rows]
        soft = np.where(given.any(axis=1, keepdims=True), given, soft)
    words, decoded = decode_headers(soft)
    if not decoded.all():
        drop("undecodable_header", int((~decoded).sum()))
        rows, words = rows[decoded], words[decoded]

    # The header says how far the replica has hopped. What is left is the packet's origin.
    origin_hz = (bursts.frequency_hz[rows] - header_slots(words, 0) * SLOT_HZ + 0.5).astype(
        np.int64
    )
    channel_hz = channels_hz[np.abs(origin_hz[:, None] - channels_hz).argmin(axis=1)]
    grid_offset, residual_hz = nearest_grid(words, channel_hz, origin_hz)
    start_us = bursts.start_us[rows] + (Header.of(words).countdown + 1) * HEADER_US
    levels = bursts.rssi_dbm[rows], bursts.snr_db[rows]
    headers = Headers(channel_hz, words, grid_offset, start_us, *levels, residual_hz)
    on_channel = np.abs(residual_hz) <= MOST_RESIDUAL_HZ
    if on_channel.all():
        return headers
    drop("header_off_channel", int((~on_channel).sum()), "over 32 kHz from every channel's grids")
    return headers[on_channel]


class HeardHeaders:
    """One header for each packet heard lately, kept so that it can be reported again."""

    def __init__(self, tolerance_us: int) -> None:
        self._tolerance_us = tolerance_us
        self._batches: deque[tuple[int, Headers]] = deque()
        """Each with when its last packet ends."""
        self._newest: list[Headers] = []
        self._count = 0
        # Starts and origins by word, in two generations.
        self._places: dict[int, list[tuple[int, int]]] = {}
        self._older_places: dict[int, list[tuple[int, int]]] = {}
        self._generation = 0

    def add(self, headers: Headers, clock_us: int) -> Headers:
        """Return those that are not further replicas of a packet already heard."""
        generation = clock_us // (MAX_REPLICAS * HEADER_US)
        if generation != self._generation:
            self._generation = generation
            self._older_places, self._places = self._places, {}
        columns = with_countdown(headers.word, 0), headers.payload_start_us, origins_hz(headers)
        rows = []
        for row, (word, start_us, origin_hz) in enumerate(
            zip(*(values.tolist() for values in columns), strict=True)
        ):
            recent = self._places.setdefault(word, [])
            for other_us, other_hz in recent + self._older_places.get(word, []):
                if (
                    abs(start_us - other_us) <= self._tolerance_us
                    and abs(origin_hz - other_hz) <= SAME_ORIGIN_HZ
                ):
                    break
            else:
                recent.append((start_us, origin_hz))
                rows.append(row)
        new = headers if len(rows) == len(headers) else headers[np.array(rows, np.int64)]
        if rows:
            self._newest.append(new)
        if len(self._newest) >= _JOINED_BATCHES:
            self._join()
        return new

    def forget(self, ended_by_us: int) -> None:
        while self._batches and (self._batches[0][0] <= ended_by_us or self._count > MAX_HEARD):
            self._count -= len(self._batches.popleft()[1])

    def ending_after(self, time_us: int) -> Headers:
        batches = [batch for last_us, batch in self._batches if last_us > time_us]
        headers = Headers.concatenate(batches + self._newest)
        return headers[end_us(headers) > time_us]

    def _join(self) -> None:
        batch, self._newest = Headers.concatenate(self._newest), []
        self._batches.append((int(end_us(batch).max()), batch))
        self._count += len(batch)
