"""The two CRCs. Each starts from all ones, with no reflection and no final XOR."""

import numpy as np

from hopweave.arrays import Array, kernel


def _table(polynomial: int, width: int) -> Array:
    table = np.arange(256) << (width - 8)
    for _ in range(8):
        table = (table << 1 ^ (table >> (width - 1)) * polynomial) & ((1 << width) - 1)
    return table


TABLE_8 = _table(0x2F, 8)
_TABLE_16 = _table(0x755B, 16)


@kernel
def _divide(data: Array, table: Array, width: int) -> Array:
    ones = (1 << width) - 1
    remainders = np.empty(len(data), np.int64)
    for row in range(len(data)):
        register = ones
        for byte in data[row]:
            register = (register << 8 & ones) ^ table[register >> (width - 8) ^ byte]
        remainders[row] = register
    return remainders


def crc8(data: Array) -> Array:
    """uint8 (rows, bytes) to int64 (rows,). It is zero for a row that ends in its own CRC."""
    return _divide(np.array(data, np.uint8, order="C"), TABLE_8, 8)


def crc16(data: Array) -> Array:
    """uint8 (rows, bytes) to int64 (rows,). It is zero for a row that ends in its own CRC."""
    return _divide(np.array(data, np.uint8, order="C"), _TABLE_16, 16)
