"""From header bursts to header reports."""

from collections import deque

import numpy as np

from hopweave.arrays import Array, kernel, stack
from hopweave.phy.copies import HARD_BIT
from hopweave.phy.frame import HEADER_BURST_BITS, HEADER_US, MAX_REPLICAS, SLOT_HZ
from hopweave.phy.header import countdowns, without_countdown
from hopweave.phy.header_coding import decode_headers
from hopweave.phy.hopping import hop_table, replica_slots
from hopweave.phy.origin import MOST_RESIDUAL_HZ, SAME_ORIGIN_HZ, grid_hz, nearest_grid
from hopweave.service.drops import drop
from hopweave.wire.feed import BURST_BYTES, Bursts
from hopweave.wire.forwarding import Headers, end_us, places

MAX_HEARD = 200_000

_HARD = np.array([-HARD_BIT, HARD_BIT], np.int8)[
    np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
]
"""Each byte as eight soft bits."""
# Small tables cost far more than their rows, so so many are joined into one.
_JOINED_BATCHES = 32


def read_headers(bursts: Bursts, rows: Array, channels_hz: Array) -> Headers:
    """Decode the bursts in these rows."""
    soft = _HARD[bursts.bits[rows]].reshape(-1, 8 * BURST_BYTES)[:, :HEADER_BURST_BITS]
    if bursts.soft_bits is not None:
        given = bursts.soft_bits[rows]
        soft = np.where(given.any(axis=1, keepdims=True), given, soft)
    words, decoded = decode_headers(soft)
    heard = stack(bursts.start_us, bursts.frequency_hz, bursts.rssi_dbm, bursts.snr_db)
    columns, undecodable = _locate(heard, rows, words, decoded, channels_hz, hop_table())
    drop("undecodable_header", undecodable)
    off_channel = len(rows) - undecodable - columns.shape[1]
    drop("header_off_channel", off_channel, "over 32 kHz from every channel's grids")
    return Headers(*columns)


def compile_kernels() -> None:
    none = np.zeros(0, np.int64)
    _identities(places(read_headers(Bursts.empty(), none, none)))


@kernel
def _locate(
    bursts: Array, rows: Array, words: Array, decoded: Array, channels_hz: Array, hops: Array
) -> tuple[Array, int]:
    """The columns of `Headers`, and how many of the rows were not decoded."""
    headers, count, undecodable = np.empty((7, len(rows)), np.int64), 0, 0
    for place, row in enumerate(rows):
        if not decoded[place]:
            undecodable += 1
            continue
        # The header says how far the replica has hopped. What is left is the packet's origin.
        word, (start_us, frequency_hz, rssi_dbm, snr_db) = np.int64(words[place]), bursts[:, row]
        origin_hz = int(frequency_hz - replica_slots(hops, word) * SLOT_HZ + 0.5)
        channel_hz = channels_hz[0]
        for other_hz in channels_hz:
            channel_hz = (
                other_hz if abs(origin_hz - other_hz) < abs(origin_hz - channel_hz) else channel_hz
            )
        grid_offset, residual_hz = nearest_grid(word, channel_hz, origin_hz)
        start_us += (countdowns(word) + 1) * HEADER_US
        for column, value in enumerate(
            (channel_hz, word, grid_offset, start_us, rssi_dbm, snr_db, residual_hz)
        ):
            headers[column, count] = value
        count += abs(residual_hz) <= MOST_RESIDUAL_HZ
    return headers[:, :count], undecodable


@kernel
def _identities(heard: Array) -> Array:
    """For each header: what its packet's replicas share of their word, its start and its origin."""
    identities = np.empty((heard.shape[1], 3), np.int64)
    for row in range(len(identities)):
        channel_hz, word, grid_offset, start_us, residual_hz = heard[:, row]
        identities[row, 0], identities[row, 1] = without_countdown(word), start_us
        identities[row, 2] = grid_hz(channel_hz, grid_offset) + residual_hz
    return identities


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
        rows = []
        for row, (word, start_us, origin_hz) in enumerate(_identities(places(headers)).tolist()):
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
