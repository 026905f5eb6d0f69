"""Which packet is this header? And once a gateway's correction jumps, where were its packets?

A packet is its header word, its origin and the start of its payload, the last two within
tolerances and by the network's time and frequency.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from prometheus_client import Counter

from hopweave.arrays import Array
from hopweave.phy.frame import FRAGMENT_BITS
from hopweave.phy.header import Header, with_countdown
from hopweave.pooling.corrections import Corrections
from hopweave.service.drops import drop
from hopweave.wire.forwarding import Headers, origins_hz
from hopweave.wire.uplinks import HEADER_COPY
from hopweave_controller.copies import MOST_COPIES
from hopweave_controller.identity import packet_numbers
from hopweave_controller.index import PacketIndex, cell_of
from hopweave_controller.packet import (
    DELIVERED,
    MERGED,
    RECORD,
    RECORD_FORMAT,
    SIGHTING_BYTES,
    Packet,
)
from hopweave_controller.timing import MEMORY_MS, settles_ms

_MOST_RECORD_BYTES = MOST_COPIES * RECORD.itemsize
_MOST_SIGHTING_BYTES = 256 * SIGHTING_BYTES
_NEAR_US, _NEAR_HZ = 500, 40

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
    now_ms, words = now_us // 1000, with_countdown(headers.word, 0).astype(np.int64)
    reported_hz = origins_hz(headers)
    starts_us, origins = corrections.to_network(gateways, headers.payload_start_us, reported_hz)
    columns = (
        *(cell_of(words, starts_us, origins), words, starts_us, origins),
        *(gateways, headers.payload_start_us, headers.rssi_dbm, headers.snr_db),
        HEADER_COPY - Header.of(headers.word).countdown,
    )
    of_new = np.column_stack(
        [
            packet_numbers(words, starts_us, origins),
            headers.channel_hz,
            reported_hz,
            settles_ms(headers.word, starts_us, now_ms),
        ]
    )
    # A gateway still has such a packet, and it may have been delivered and forgotten here.
    unsure_us = range((now_ms - MEMORY_MS) * 1000, index.forgotten_ms * 1000)
    placed, closed, too_old = Placed([], starts_us, [], []), 0, 0
    find, pack = index.find, RECORD_FORMAT.pack
    for cell, word, start_us, origin_hz, gateway, own_us, rssi_dbm, snr_db, replica in zip(
        *(column.tolist() for column in columns), strict=True
    ):
        if packet := find(cell, word, start_us, origin_hz):
            record = pack(gateway, own_us, start_us - packet.start_us, rssi_dbm, replica, snr_db, 0)
            sighting, sightings = record[:SIGHTING_BYTES], packet.sightings
            if sighting not in sightings and len(sightings) < _MOST_SIGHTING_BYTES:
                packet.sightings += sighting
            if packet.state >= DELIVERED:
                closed += 1
            elif record not in packet.records and len(packet.records) < _MOST_RECORD_BYTES:
                packet.records += record
                placed.joined.append((packet, gateway))
        elif start_us in unsure_us:
            too_old += 1
        else:
            record = pack(gateway, own_us, 0, rssi_dbm, replica, snr_db, 0)
            number, channel_hz, own_hz, settles = of_new[len(placed.packets)].tolist()
            place = number, channel_hz, word, start_us, origin_hz, own_hz
            packet = Packet(*place, now_ms, settles, record[:SIGHTING_BYTES], record)
            index.add(packet)
            placed.opened.append(packet)
        placed.packets.append(packet)
    _opened.inc(len(placed.opened))
    _joined.inc(len(placed.joined))
    _closed.inc(closed)
    _repeated.inc(len(headers) - len(placed.opened) - len(placed.joined) - closed - too_old)
    drop("beyond_memory", too_old, "headers of packets that may have been delivered already")
    return placed


def misplaced(
    packets: Iterable[Packet], corrections: Corrections, jumps: dict[int, int]
) -> dict[Packet, tuple[int, int]]:
    """Those that a correction's jump has left behind, each with its true start and origin.

    A packet that a steady gateway has reported too is where it should be.
    """
    suspects = [
        packet
        for packet in packets
        if packet.state != MERGED
        and jumps.keys() >= set(witnesses := packet.witnesses)
        and packet.opened_ms >= jumps[witnesses[0]]
    ]
    starts_us, origins = corrections.to_network(
        np.array([packet.witnesses[0] for packet in suspects], np.uint64),
        np.array([packet.reported_starts_us[0] for packet in suspects], np.int64),
        np.array([packet.reported_origin_hz for packet in suspects], np.int64),
    )
    return {
        packet: (start_us, hz)
        for packet, start_us, hz in zip(suspects, starts_us.tolist(), origins.tolist(), strict=True)
        if abs(start_us - packet.start_us) > _NEAR_US or abs(hz - packet.origin_hz) > _NEAR_HZ
    }


def move_packets(
    index: PacketIndex, places: dict[Packet, tuple[int, int]]
) -> tuple[list[Packet], list[Packet]]:
    """Returns the packets that moved, and those that turned out to be another and must close."""
    for packet in places:
        index.unplace(packet)
    moved: dict[Packet, None] = {}
    merged = []
    for packet, place in places.items():
        packet.start_us, packet.origin_hz = place
        other = index.find(cell_of(packet.word, *place), packet.word, *place)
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
