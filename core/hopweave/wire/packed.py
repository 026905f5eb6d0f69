"""The packed form of reports and orders, for metered links. docs/reference/protocol.md defines it.

It is a run of blocks, each of which starts with its kind and its number of rows in one byte.
This module writes it, and `unpacking` reads it.
"""

import struct
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

from hopweave.wire.forwarding import Fragments, Headers, Packets, origins_hz

HEADERS, FRAGMENTS, ORDERS = range(3)
MOST_ROWS = 63
TICK_US, STEP_HZ = 64, 12
MOST_TICKS, ZERO_STEPS = (1 << 16) - 1, 1 << 12
PLACE_BYTES, IDENTITY_BYTES = 10, 7
_LEVELS, _NUMBER, _RUN = struct.Struct("Bb"), struct.Struct("<I"), struct.Struct("<IbBb")

Row = tuple[int, int, int, int, bool, bytes]
"""A channel, a word, a start, an origin, whether a payload follows, and what follows."""


def pack_headers(headers: Headers, packets: Packets) -> bytes:
    rows: list[Row] = []
    wholes = [
        payload + heard for payload, heard in zip(packets.payloads, packets.heard, strict=True)
    ]
    for table, tails in ((packets.headers, wholes), (headers, [b""] * len(headers))):
        if tails:
            columns = (
                *(table.channel_hz, table.word, table.payload_start_us, origins_hz(table)),
                *(table.rssi_dbm, table.snr_db),
            )
            for *identity, rssi_dbm, snr_db, tail in zip(
                *(c.tolist() for c in columns), tails, strict=True
            ):
                levels = _LEVELS.pack(min(max(-rssi_dbm, 0), 255), snr_db)
                rows.append((*identity, bool(tail), levels + tail))  # type: ignore[arg-type]
    return _pack_identities(HEADERS, rows)


def pack_orders(orders: Iterable[tuple[int, int, int, int, int]]) -> bytes:
    """Each is a number, a channel, a word, a start and an origin."""
    return _pack_identities(
        ORDERS, [(c, w, s, o, False, _NUMBER.pack(n)) for n, c, w, s, o in orders]
    )


def pack_fragments(fragments: Fragments) -> bytes:
    """A packet's fragments share their mean lag and levels. Soft bits are left out."""
    columns = fragments.packet, fragments.lag_us, fragments.rssi_dbm, fragments.snr_db
    bits = fragments.bits.tobytes()
    pieces = (
        bytes([n]) + bits[6 * at : 6 * at + 6] for at, n in enumerate(fragments.fragment.tolist())
    )
    rows = sorted(
        zip(*(column.tolist() for column in columns), pieces, strict=True), key=itemgetter(0)
    )
    parts = []
    for number, of_packet in groupby(rows, itemgetter(0)):
        run = list(of_packet)
        for first in range(0, len(run), MOST_ROWS):
            _, *measures, some = zip(*run[first : first + MOST_ROWS], strict=True)
            lag_us, rssi_dbm, snr_db = (round(sum(values) / len(some)) for values in measures)
            shared = _RUN.pack(number, round(lag_us / TICK_US), min(max(-rssi_dbm, 0), 255), snr_db)
            parts += [bytes([FRAGMENTS << 6 | len(some)]), shared, *some]
    return b"".join(parts)


def _pack_identities(kind: int, rows: list[Row]) -> bytes:
    """A block holds packets of one channel that start within 4 s."""
    blocks: list[tuple[int, int, list[bytes]]] = []
    for channel_hz, word, start_us, origin_hz, whole, tail in sorted(rows, key=itemgetter(0, 2)):
        tick = (start_us + TICK_US // 2) // TICK_US
        last = blocks[-1] if blocks else None
        if (
            not last
            or last[0] != channel_hz
            or tick - last[1] > MOST_TICKS
            or len(last[2]) == MOST_ROWS
        ):
            blocks.append(last := (channel_hz, tick, []))
        steps = min(
            max(round((origin_hz - channel_hz) / STEP_HZ) + ZERO_STEPS, 0), 2 * ZERO_STEPS - 1
        )
        # The word's fixed bits are left out.
        fields = word >> 24 << 18 | (word >> 18 & 7) << 15 | word >> 2 & 0x7FFF
        identity = whole << 55 | steps << 42 | tick - last[1] << 26 | fields
        last[2].append(identity.to_bytes(IDENTITY_BYTES, "little") + tail)
    return b"".join(
        bytes([kind << 6 | len(packed)])
        + (tick << 32 | channel_hz).to_bytes(PLACE_BYTES, "little")
        + b"".join(packed)
        for channel_hz, tick, packed in blocks
    )
