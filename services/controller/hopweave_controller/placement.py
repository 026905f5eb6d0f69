"""Which packet is this header? And once a gateway's correction jumps, where were its packets?

A packet is its header word, its origin and the start of its payload, the last two within
tolerances and by the network's time and frequency.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from prometheus_client import Counter

from hopweave.arrays import Array, kernel
from hopweave.phy.frame import FRAGMENT_BITS
from hopweave.phy.header import countdowns, without_countdown
from hopweave.phy.origin import grid_hz
from hopweave.pooling.corrections import Corrections, corrected
from hopweave.service.drops import drop
from hopweave.wire.forwarding import Headers, places
from hopweave.wire.uplinks import HEADER_COPY
from hopweave_controller.copies import MOST_COPIES
from hopweave_controller.identity import packet_numbers
from hopweave_controller.index import PacketIndex, cell_of, is_near_edge
from hopweave_controller.packet import (
    DELIVERED,
    MERGED,
    RECORD,
    SIGHTING_BYTES,
    Packet,
    measures,
)
from hopweave_controller.timing import MEMORY_MS, settles_ms

_MOST_RECORD_BYTES = MOST_COPIES * RECORD.itemsize
_MOST_SIGHTING_BYTES = 256 * SIGHTING_BYTES
_NEAR_US, _NEAR_HZ = 500, 40

_LOCATED = struct.Struct("<5qQ16s2x6s")
"""A cell, a word, a start, an origin, whether that is near an edge, a gateway, and a record."""
_HEADER_RECORD = struct.Struct("<16sh6s")
"""The two parts of that record, with its lag between them."""
_NEW = struct.Struct("<4q")
"""What only a packet's first header gives: a number, a channel, an origin, and when it settles."""

_headers = Counter("hopweave_controller_headers", "Header reports, by their fate.", ["fate"])
_opened, _joined, _repeated, _closed = map(
    _headers.labels, ("opened", "joined", "repeated", "closed")
)


class Placed(NamedTuple):
    packets: list[Packet | None]
    """One for each header, or None if it is too old to tell."""
    start_us: Array
    """For each header, by the network's time."""
    opened: list[Packet]
    joined: list[tuple[Packet, int]]
    """Undelivered packets, each with a further gateway that has reported it."""


def place_headers(
    index: PacketIndex, headers: Headers, gateways: Array, corrections: Corrections, now_us: int
) -> Placed:
    """Find each header's packet or open one, and give the packet a record of the header."""
    now_ms, known_as = now_us // 1000, corrections.eui.searchsorted(gateways)
    heard = places(headers, headers.rssi_dbm, headers.snr_db, gateways, known_as)
    known = corrections.eui.astype(np.int64), corrections.coefficients()
    located, of_new = _locate(heard, *known, index.tolerance_us, now_ms)
    # A gateway still has such a packet, and it may have been delivered and forgotten here.
    unsure_us = range((now_ms - MEMORY_MS) * 1000, index.forgotten_ms * 1000)
    placed, closed, too_old = Placed([], located[:, 2], [], []), 0, 0
    packets, opened, joined = placed.packets, placed.opened, placed.joined
    rows, new_rows = _LOCATED.iter_unpack(located.tobytes()), of_new.tobytes()
    for cell, word, start_us, origin_hz, near_edge, gateway, sighting, levels in rows:
        if near_edge:
            packet = index.find(word, start_us, origin_hz)
        else:
            packet = index.find_in(cell, word, start_us, origin_hz)
        if packet:
            # `find` is several times quicker than `in`, which first tries bytes as a number.
            sightings = packet.sightings
            if sightings.find(sighting) < 0 and len(sightings) < _MOST_SIGHTING_BYTES:
                packet.sightings = sightings + sighting
            if packet.state >= DELIVERED:
                closed += 1
            else:
                record = _HEADER_RECORD.pack(sighting, start_us - packet.start_us, levels)
                if packet.records.find(record) < 0 and len(packet.records) < _MOST_RECORD_BYTES:
                    packet.records += record
                    joined.append((packet, gateway))
        elif unsure_us and start_us in unsure_us:
            too_old += 1
        else:
            number, channel_hz, own_hz, settles = _NEW.unpack_from(
                new_rows, len(packets) * _NEW.size
            )
            record = _HEADER_RECORD.pack(sighting, 0, levels)
            packet = Packet(
                number, channel_hz, word, start_us, origin_hz, own_hz,
                now_ms, settles, sighting, record,
            )  # fmt: skip
            index.add(packet, cell)
            opened.append(packet)
        packets.append(packet)
    _opened.inc(len(placed.opened))
    _joined.inc(len(placed.joined))
    _closed.inc(closed)
    _repeated.inc(len(headers) - len(placed.opened) - len(placed.joined) - closed - too_old)
    drop("beyond_memory", too_old, "headers of packets that may have been delivered already")
    return placed


@kernel
def _locate(
    heard: Array, euis: Array, coefficients: Array, tolerance_us: int, now_ms: int
) -> tuple[Array, Array]:
    """For each header, a row of `_LOCATED` and one of `_NEW`."""
    located = np.empty((heard.shape[1], 9), np.int64)
    of_new = np.empty((heard.shape[1], 4), np.int64)
    for row in range(heard.shape[1]):
        channel_hz, replica_word, grid_offset, own_us, residual_hz = heard[:5, row]
        rssi_dbm, snr_db, gateway, known = heard[5:, row]
        word, replica = without_countdown(replica_word), HEADER_COPY - countdowns(replica_word)
        own_hz = grid_hz(channel_hz, grid_offset) + residual_hz
        start_us, origin_hz = own_us, own_hz
        if known < len(euis) and euis[known] == gateway:
            start_us, origin_hz = corrected(own_us, own_hz, coefficients[:, known])
        place = cell_of(word, start_us, origin_hz), word, start_us, origin_hz
        near_edge = int(is_near_edge(start_us, origin_hz, tolerance_us))
        record = gateway, own_us, measures(0, rssi_dbm, replica, snr_db)
        for field, value in enumerate((*place, near_edge, gateway, *record)):
            located[row, field] = value
        number, settles = (
            packet_numbers(word, start_us, origin_hz),
            settles_ms(replica_word, start_us, now_ms),
        )
        for field, value in enumerate((number, channel_hz, own_hz, settles)):
            of_new[row, field] = value
    return located, of_new


def misplaced(
    packets: Iterable[Packet], corrections: Corrections, jumps: dict[int, int]
) -> dict[Packet, tuple[int, int]]:
    """Those that a correction's jump has left behind, each with its true start and origin.

    If a steady gateway has reported a packet too, it starts where that one says.
    """
    suspects = {
        packet: next((n for n, gateway in enumerate(witnesses) if gateway not in jumps), 0)
        for packet in packets
        if packet.state != MERGED
        and (witnesses := packet.witnesses)[0] in jumps
        and packet.opened_ms >= jumps[witnesses[0]]
    }
    starts_us, origins = corrections.to_network(
        np.array([packet.witnesses[n] for packet, n in suspects.items()], np.uint64),
        np.array([packet.reported_starts_us[n] for packet, n in suspects.items()], np.int64),
        np.array([packet.reported_origin_hz for packet in suspects], np.int64),
    )
    true_places = {
        # Only the first witness's origin is kept, and a steady one has agreed with it as it stood.
        packet: (start_us, packet.origin_hz if suspects[packet] else hz)
        for packet, start_us, hz in zip(suspects, starts_us.tolist(), origins.tolist(), strict=True)
    }
    return {
        packet: (start_us, hz)
        for packet, (start_us, hz) in true_places.items()
        if abs(start_us - packet.start_us) > _NEAR_US or abs(hz - packet.origin_hz) > _NEAR_HZ
    }


def move_packets(
    index: PacketIndex, true_places: dict[Packet, tuple[int, int]]
) -> tuple[list[Packet], list[Packet]]:
    """Returns the packets that moved, and those that turned out to be another and must close."""
    for packet in true_places:
        index.unplace(packet)
    moved: dict[Packet, None] = {}
    merged = []
    for packet, place in true_places.items():
        packet.start_us, packet.origin_hz = place
        other = index.find(packet.word, *place)
        if other is None or min(packet.state, other.state) >= DELIVERED:
            index.place(packet)
            moved[packet] = None
            continue
        # The one that stays is the delivered one, or else the one that is still open.
        if (packet.state == DELIVERED, -packet.state) > (other.state == DELIVERED, -other.state):
            index.unplace(other)
            index.place(packet)
            packet, other = other, packet
        _absorb(other, packet)
        moved[other] = None
        merged.append(packet)
    return list(moved), merged


def _absorb(packet: Packet, other: Packet) -> None:
    packet.sightings = (packet.sightings + other.sightings)[:_MOST_SIGHTING_BYTES]
    if packet.state < DELIVERED:
        if other.soft_bits:
            size = len(packet.records) // RECORD.itemsize * FRAGMENT_BITS
            packet.soft_bits = packet.soft_bits.ljust(size, b"\0") + other.soft_bits
        packet.records += other.records
        packet.ordered |= other.ordered
