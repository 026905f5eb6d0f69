"""The packed form of reports and orders, for metered links. docs/reference/protocol.md defines it.

It is a run of blocks, each of which starts with its kind and its number of rows in one byte.
A reader unpacks it into the usual tables, so nothing else needs to know of it.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import GRID_STEPS
from hopweave.phy.origin import MOST_RESIDUAL_HZ
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import HEARD_BYTES, Fragments, Headers, Packets, origins_hz
from hopweave.wire.table import MalformedError, parse

_HEADERS, _FRAGMENTS, _ORDERS = range(3)
_MOST_ROWS = 63
_TICK_US, _STEP_HZ = 64, 12
_MOST_TICKS, _ZERO_STEPS = (1 << 16) - 1, 1 << 12
_PLACE_BYTES, _IDENTITY_BYTES, _FRAGMENT_BYTES = 10, 7, 7
_LEVELS, _NUMBER, _RUN = struct.Struct("Bb"), struct.Struct("<I"), struct.Struct("<IbBb")
_HEADER_COLUMNS = {
    "channel_hz": "I",
    "word": "I",
    "grid_offset": "b",
    "payload_start_us": "q",
    "residual_hz": "h",
}
_FRAGMENT_COLUMNS = {"packet": "I", "fragment": "B", "lag_us": "h"}
_LEVEL_COLUMNS = {"rssi_dbm": "h", "snr_db": "b"}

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
    return _pack_identities(_HEADERS, rows)


def pack_orders(orders: Iterable[tuple[int, int, int, int, int]]) -> bytes:
    """Each is a number, a channel, a word, a start and an origin."""
    return _pack_identities(
        _ORDERS, [(c, w, s, o, False, _NUMBER.pack(n)) for n, c, w, s, o in orders]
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
        for first in range(0, len(run), _MOST_ROWS):
            _, *measures, some = zip(*run[first : first + _MOST_ROWS], strict=True)
            lag_us, rssi_dbm, snr_db = (round(sum(values) / len(some)) for values in measures)
            shared = _RUN.pack(
                number, round(lag_us / _TICK_US), min(max(-rssi_dbm, 0), 255), snr_db
            )
            parts += [bytes([_FRAGMENTS << 6 | len(some)]), shared, *some]
    return b"".join(parts)


class Unpacked(NamedTuple):
    """The rows of a packed report, or of several."""

    headers: list[Any]
    packets: list[Any]
    fragments: list[Any]

    @classmethod
    def of(cls, packed: bytes) -> "Unpacked":
        """Raises MalformedError."""
        headers, wholes, fragments = rows = cls([], [], [])
        for kind, row in _unpack(packed):
            if kind == _ORDERS:
                raise MalformedError("a packed report holds orders")
            (fragments if kind == _FRAGMENTS else wholes if row[-1] else headers).append(row)
        return rows

    def add_to(self, report: Report) -> None:
        """At the end of its tables."""
        headers, wholes, fragments = self
        if headers:
            _extend(report.headers, _HEADER_COLUMNS | _LEVEL_COLUMNS, headers)
        if wholes:
            _extend(report.packets.headers, _HEADER_COLUMNS | _LEVEL_COLUMNS, wholes)
            report.packets.payloads += b"".join(row[-2] for row in wholes)
            report.packets.heard += b"".join(row[-1] for row in wholes)
        if fragments:
            _extend(report.fragments, _FRAGMENT_COLUMNS | _LEVEL_COLUMNS, fragments)
            report.fragments.bits += b"".join(row[-1] for row in fragments)
            if report.fragments.soft_bits:
                report.fragments.soft_bits += bytes(48 * len(fragments))


def parse_report(data: bytes) -> Report:
    """Raises MalformedError. Packed rows are put at the end of their tables."""
    report = parse(Report, data)
    if report.packed:
        Unpacked.of(report.packed).add_to(report)
        report.ClearField("packed")
    return report


def parse_command(data: bytes) -> Command:
    """Raises MalformedError. Packed orders are put at the end of their table."""
    command = parse(Command, data)
    if command.packed:
        rows = list(_unpack(command.packed))
        if any(kind != _ORDERS for kind, _ in rows):
            raise MalformedError("a packed command holds more than orders")
        _extend(command.orders, _HEADER_COLUMNS | {"packet": "I"}, [row for _, row in rows])
        command.ClearField("packed")
    return command


def _pack_identities(kind: int, rows: list[Row]) -> bytes:
    """A block holds packets of one channel that start within 4 s."""
    blocks: list[tuple[int, int, list[bytes]]] = []
    for channel_hz, word, start_us, origin_hz, whole, tail in sorted(rows, key=itemgetter(0, 2)):
        tick = (start_us + _TICK_US // 2) // _TICK_US
        last = blocks[-1] if blocks else None
        if (
            not last
            or last[0] != channel_hz
            or tick - last[1] > _MOST_TICKS
            or len(last[2]) == _MOST_ROWS
        ):
            blocks.append(last := (channel_hz, tick, []))
        steps = min(
            max(round((origin_hz - channel_hz) / _STEP_HZ) + _ZERO_STEPS, 0), 2 * _ZERO_STEPS - 1
        )
        # The word's fixed bits are left out.
        fields = word >> 24 << 18 | (word >> 18 & 7) << 15 | word >> 2 & 0x7FFF
        identity = whole << 55 | steps << 42 | tick - last[1] << 26 | fields
        last[2].append(identity.to_bytes(_IDENTITY_BYTES, "little") + tail)
    return b"".join(
        bytes([kind << 6 | len(packed)])
        + (tick << 32 | channel_hz).to_bytes(_PLACE_BYTES, "little")
        + b"".join(packed)
        for channel_hz, tick, packed in blocks
    )


def _unpack(data: bytes) -> Iterator[tuple[int, tuple[Any, ...]]]:
    at = 0

    def take(size: int) -> bytes:
        nonlocal at
        if (at := at + size) > len(data):
            raise MalformedError("a packed block is cut short")
        return data[at - size : at]

    while at < len(data):
        kind, count = divmod(take(1)[0], _MOST_ROWS + 1)
        if kind == _FRAGMENTS:
            number, ticks, loss_db, snr_db = _RUN.unpack(take(_RUN.size))
            for _ in range(count):
                piece = take(_FRAGMENT_BYTES)
                yield kind, (number, piece[0], ticks * _TICK_US, -loss_db, snr_db, piece[1:])
            continue
        if kind not in (_HEADERS, _ORDERS):
            raise MalformedError("a packed block is of no known kind")
        tick, channel_hz = divmod(int.from_bytes(take(_PLACE_BYTES), "little"), 1 << 32)
        for _ in range(count):
            packed = int.from_bytes(take(_IDENTITY_BYTES), "little")
            identity = _identity(packed, channel_hz, tick)
            if kind == _ORDERS:
                yield kind, (*identity, *_NUMBER.unpack(take(_NUMBER.size)))
                continue
            loss_db, snr_db = _LEVELS.unpack(take(_LEVELS.size))
            length, whole = identity[1] >> 24, packed >> 55
            payload, heard = (
                take(whole * length),
                take(whole * HEARD_BYTES[length][packed >> 16 & 3]),
            )
            yield kind, (*identity, -loss_db, snr_db, payload, heard)


def _identity(packed: int, channel_hz: int, tick: int) -> tuple[int, int, int, int, int]:
    """The values of `_HEADER_COLUMNS`."""
    word = (packed >> 18 & 255) << 24 | (packed >> 15 & 7) << 18 | 1 << 17 | (packed & 0x7FFF) << 2
    offset_hz = ((packed >> 42 & 0x1FFF) - _ZERO_STEPS) * _STEP_HZ
    half = GRID_STEPS[packed >> 15 & 1] // 2
    grid_offset = min(max(round(-offset_hz / SLOT_HZ), -half), half - 1)
    residual_hz = min(
        max(round(offset_hz + grid_offset * SLOT_HZ), -MOST_RESIDUAL_HZ), MOST_RESIDUAL_HZ
    )
    return (
        channel_hz,
        word,
        grid_offset,
        (tick + (packed >> 26 & _MOST_TICKS)) * _TICK_US,
        residual_hz,
    )


def _extend(table: Any, formats: dict[str, str], rows: Sequence[tuple[Any, ...]]) -> None:
    """Each row starts with a value for each of these columns."""
    if rows and "residual_hz" in formats and not table.residual_hz:
        table.residual_hz = bytes(2 * len(table.grid_offset))
    for (name, code), values in zip(formats.items(), zip(*rows, strict=True), strict=False):
        setattr(table, name, getattr(table, name) + struct.pack(f"<{len(rows)}{code}", *values))
