"""Read the packed form into the usual tables, so that nothing else needs to know of it."""

from typing import Any

import numpy as np

from hopweave.arrays import Array, formula
from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import GRID_STEPS
from hopweave.phy.origin import MOST_RESIDUAL_HZ
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import HEARD_BYTES
from hopweave.wire.packed import (
    FRAGMENTS,
    HEADERS,
    IDENTITY_BYTES,
    MOST_ROWS,
    MOST_TICKS,
    ORDERS,
    PLACE_BYTES,
    STEP_HZ,
    TICK_US,
    ZERO_STEPS,
)
from hopweave.wire.table import MalformedError, parse

PACKETS = 3
"""The kind of a header's row that has a payload."""

_CUT_SHORT, _UNKNOWN_KIND, _MISPLACED = -1, -2, -3
FAULTS = {
    _CUT_SHORT: "a packed block is cut short",
    _UNKNOWN_KIND: "a packed block is of no known kind",
    _MISPLACED: "packed orders belong in a command, and nothing else does",
}

_RUN_BYTES, _FRAGMENT_BYTES = 7, 7
_HEARD_BYTES = np.array(HEARD_BYTES)
_IDENTITY = {
    "channel_hz": "<u4",
    "word": "<u4",
    "grid_offset": "i1",
    "payload_start_us": "<i8",
    "residual_hz": "<i2",
}
_LEVELS = {"rssi_dbm": "<i2", "snr_db": "i1"}
_HEADER_COLUMNS = _IDENTITY | _LEVELS
_ORDER_COLUMNS = _IDENTITY | {"packet": "<u4"}
_FRAGMENT_COLUMNS = {"packet": "<u4", "fragment": "u1", "lag_us": "<i2"} | _LEVELS
_KIND, _BITS, _HEARD, _END, _WIDTH = range(7, 12)
"""A row has its table's columns, then its kind, then where its bytes lie in the data."""


def parse_report(data: bytes) -> Report:
    """Raises MalformedError. Packed rows are put at the end of their tables."""
    report = parse(Report, data)
    if packed := report.packed:
        add_rows(report, _rows(packed, orders=False), packed)
        report.ClearField("packed")
    return report


def parse_command(data: bytes) -> Command:
    """Raises MalformedError. Packed orders are put at the end of their table."""
    command = parse(Command, data)
    if packed := command.packed:
        _extend(command.orders, _ORDER_COLUMNS, _rows(packed, orders=True))
        command.ClearField("packed")
    return command


def room_for(data: bytes) -> Array:
    """No row takes fewer bytes than a fragment."""
    return np.empty((len(data) // _FRAGMENT_BYTES, _WIDTH), np.int64)


def of_kind(rows: Array, kind: int) -> Array:
    """A mask."""
    return np.asarray(rows[:, _KIND] == kind)


def add_rows(report: Report, rows: Array, data: bytes) -> None:
    """Put rows that were read from `data` at the end of their tables."""
    _extend(report.headers, _HEADER_COLUMNS, rows[of_kind(rows, HEADERS)])
    if len(wholes := rows[of_kind(rows, PACKETS)]):
        _extend(report.packets.headers, _HEADER_COLUMNS, wholes)
        report.packets.payloads += _joined(data, wholes[:, _BITS], wholes[:, _HEARD])
        report.packets.heard += _joined(data, wholes[:, _HEARD], wholes[:, _END])
    if len(pieces := rows[of_kind(rows, FRAGMENTS)]):
        _extend(report.fragments, _FRAGMENT_COLUMNS, pieces)
        report.fragments.bits += _joined(data, pieces[:, _BITS], pieces[:, _END])
        if report.fragments.soft_bits:
            report.fragments.soft_bits += bytes(48 * len(pieces))


@formula
def read_blocks(data: Any, at: int, end: int, rows: Array, orders: bool) -> int:
    """Fill `rows` from `data[at:end]`. Returns how many there were, or a key of `FAULTS`."""
    count = 0
    while at < end:
        kind, length = divmod(_unsigned(data, at, 1), MOST_ROWS + 1)
        if kind > ORDERS:
            return _UNKNOWN_KIND
        if length and (kind == ORDERS) != orders:
            return _MISPLACED
        if kind == FRAGMENTS:
            at = _read_fragments(data, at + 1, end, rows[count:], length)
        else:
            at = _read_identities(data, at + 1, end, rows[count:], length, kind)
        count += length
    return count if at == end else _CUT_SHORT


@formula
def _read_fragments(data: Any, at: int, end: int, rows: Array, count: int) -> int:
    """Returns where the block ends, which is past `end` if it is cut short."""
    if at + _RUN_BYTES + count * _FRAGMENT_BYTES > end:
        return end + 1
    number, lag_us = _unsigned(data, at, 4), _signed_byte(data, at + 4) * TICK_US
    levels = -_unsigned(data, at + 5, 1), _signed_byte(data, at + 6)
    at += _RUN_BYTES
    for row in range(count):
        index, after = _unsigned(data, at, 1), at + _FRAGMENT_BYTES
        rows[row] = (number, index, lag_us, *levels, 0, 0, FRAGMENTS, at + 1, after, after)
        at = after
    return at


@formula
def _read_identities(data: Any, at: int, end: int, rows: Array, count: int, kind: int) -> int:
    """The same, for a block of headers or of orders."""
    if at + PLACE_BYTES > end:
        return end + 1
    channel_hz, tick = _unsigned(data, at, 4), _unsigned(data, at + 4, PLACE_BYTES - 4)
    at += PLACE_BYTES
    for row in range(count):
        tail = at + IDENTITY_BYTES
        after = tail + (4 if kind == ORDERS else 2)
        if after > end:
            return end + 1
        packed = _unsigned(data, at, IDENTITY_BYTES)
        identity = _identity(packed, channel_hz, tick)
        if kind == ORDERS:
            at = after
            rows[row] = (*identity, _unsigned(data, tail, 4), 0, ORDERS, at, at, at)
            continue
        length, whole = identity[1] >> 24, packed >> 55
        heard = after + whole * length
        at = heard + whole * int(_HEARD_BYTES[length, packed >> 16 & 3])
        levels = -_unsigned(data, tail, 1), _signed_byte(data, tail + 1)
        table = PACKETS if at > heard else HEADERS
        rows[row] = (*identity, *levels, table, after, heard, at)
    return at


@formula
def _identity(packed: int, channel_hz: int, tick: int) -> tuple[int, int, int, int, int]:
    """The values of `_IDENTITY`."""
    word = (packed >> 18 & 255) << 24 | (packed >> 15 & 7) << 18 | 1 << 17 | (packed & 0x7FFF) << 2
    offset_hz = ((packed >> 42 & 0x1FFF) - ZERO_STEPS) * STEP_HZ
    half = GRID_STEPS[packed >> 15 & 1] // 2
    grid_offset = min(max(round(-offset_hz / SLOT_HZ), -half), half - 1)
    residual_hz = min(
        max(round(offset_hz + grid_offset * SLOT_HZ), -MOST_RESIDUAL_HZ), MOST_RESIDUAL_HZ
    )
    start_us = (tick + (packed >> 26 & MOST_TICKS)) * TICK_US
    return channel_hz, word, grid_offset, start_us, residual_hz


@formula
def _unsigned(data: Any, at: int, size: int) -> int:
    value = 0
    for place in range(size):
        value |= data[at + place] << 8 * place
    return value


@formula
def _signed_byte(data: Any, at: int) -> int:
    return (_unsigned(data, at, 1) ^ 128) - 128


def _rows(data: bytes, *, orders: bool) -> Array:
    rows = room_for(data)
    if (count := read_blocks(data, 0, len(data), rows, orders)) < 0:
        raise MalformedError(FAULTS[count])
    return rows[:count]


def _joined(data: bytes, starts: Array, ends: Array) -> bytes:
    return b"".join([data[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)])


def _extend(table: Any, columns: dict[str, str], rows: Array) -> None:
    if not len(rows):
        return
    if "residual_hz" in columns and not table.residual_hz:
        table.residual_hz = bytes(2 * len(table.grid_offset))
    for (name, dtype), values in zip(columns.items(), rows.T, strict=False):
        setattr(table, name, getattr(table, name) + values.astype(dtype).tobytes())
