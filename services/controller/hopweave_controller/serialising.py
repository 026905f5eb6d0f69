"""The protobuf bytes of packets' `Transmission` and `Copies`, many packets in one call.

Setting their fields one by one was a fifth of a packet's cost. The tests compare the bytes with
protobuf's own.
"""

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.header import payload_durations_us
from hopweave.phy.origin import grid_hz

_VARINT, _LENGTH_DELIMITED, _FIXED_32 = 0, 2, 5
_COLUMNS = ((0, 0, 8), (2, 32, 1), (2, 0, 2), (2, 16, 2), (2, 40, 1), (2, 56, 1))
"""For each field of `Copies`: a record's int64 that has it, its first bit there, and its bytes."""
_COPY_BYTES = sum(size for _, _, size in _COLUMNS)
_MOST_OTHER_BYTES = 128

FOREIGN = 1 << 56
"""In a record's last int64, it marks a copy of another packet's fragment."""


def delimited(field: int, data: bytes) -> bytes:
    """For fields up to 15."""
    size, head = len(data), [field << 3 | _LENGTH_DELIMITED]
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    head.append(size)
    return bytes(head) + data


def descriptions(field: int, orders: Array, records: Array, spans: Array) -> list[bytes]:
    """For each packet, its `Transmission` as this field and its `Copies` as the next.

    `orders` are from `order_columns`. `spans`, int64 (2, packets), bound each one's records.
    """
    written, ends = _describe(field, orders, records, spans)
    data, starts = written.tobytes(), ends.tolist()
    return [data[starts[row] : starts[row + 1]] for row in range(len(starts) - 1)]


@kernel
def _describe(field: int, orders: Array, records: Array, spans: Array) -> tuple[Array, Array]:
    most = 0
    for packet in range(spans.shape[1]):
        most += _MOST_OTHER_BYTES + _COPY_BYTES * (spans[1, packet] - spans[0, packet])
    out, ends = np.empty(most, np.uint8), np.zeros(spans.shape[1] + 1, np.int64)
    for packet in range(spans.shape[1]):
        at = _transmission(out, ends[packet], field, orders[:, packet])
        ends[packet + 1] = _copies(out, at, field + 1, records[spans[0, packet] : spans[1, packet]])
    return out[: ends[-1]], ends


@kernel
def _transmission(out: Array, start: int, field: int, order: Array) -> int:
    number, channel_hz, word, grid_offset, start_us, residual_hz = order
    offset_hz = grid_hz(channel_hz, grid_offset) + residual_hz - channel_hz
    # The whole is under 128 bytes, so its length takes one.
    values = (
        *(number, channel_hz, word, _zigzag(grid_offset)),
        *(start_us, start_us + payload_durations_us(word), _zigzag(offset_hz)),
    )
    at = start + 2
    for place, value in enumerate(values):
        if value and (place == 0 or place == 2):
            out[at] = (place + 1) << 3 | _FIXED_32
            at = _little_endian(out, at + 1, value, 4)
        elif value:
            out[at] = (place + 1) << 3 | _VARINT
            at = _varint(out, at + 1, value)
    out[start], out[start + 1] = field << 3 | _LENGTH_DELIMITED, at - start - 2
    return at


@kernel
def _copies(out: Array, at: int, field: int, records: Array) -> int:
    total = 0
    for _, _, size in _COLUMNS:
        # Each length is written here only to see how many bytes it takes.
        total += 1 + _varint(out, at, size * len(records)) - at + size * len(records)
    out[at] = field << 3 | _LENGTH_DELIMITED
    at = _varint(out, at + 1, total)
    for place, (part, shift, size) in enumerate(_COLUMNS):
        out[at] = (place + 1) << 3 | _LENGTH_DELIMITED
        at = _varint(out, at + 1, size * len(records))
        for row in range(len(records)):
            at = _little_endian(out, at, records[row, part] >> shift, size)
    return at


@kernel
def _zigzag(value: int) -> int:
    return (value << 1) ^ (value >> 63)


@kernel
def _varint(out: Array, at: int, value: int) -> int:
    while value > 0x7F:
        out[at], at, value = value & 0x7F | 0x80, at + 1, value >> 7
    out[at] = value
    return at + 1


@kernel
def _little_endian(out: Array, at: int, value: int, size: int) -> int:
    for byte in range(size):
        out[at + byte] = value >> 8 * byte & 0xFF
    return at + size
