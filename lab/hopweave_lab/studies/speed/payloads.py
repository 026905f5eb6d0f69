"""A payload for every serial, and its fragments, without encoding each.

The code is affine, so the XOR of three payloads has the XOR of their fragments. Each of three
tables stands for ten bits of the serial, with which the payload starts.
"""

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.payload import encode_payloads
from hopweave_lab.studies.speed.scenario import CODE

SERIAL_BYTES = 4

_BITS = 10
_TABLES = np.arange(3)[:, None]


class Payloads:
    def __init__(self) -> None:
        serials = (np.arange(1 << _BITS) << _BITS * _TABLES).reshape(-1, 1)
        shape = len(serials), CODE.payload_bytes
        self._parts = np.random.default_rng(3).integers(256, size=shape, dtype=np.uint8)
        self._parts[:, :SERIAL_BYTES] = serials.astype(">u4").view(np.uint8)
        self._coded = encode_payloads(self._parts, CODE.coding_rate)

    def of(self, serials: Array) -> list[bytes]:
        data, size = (
            np.bitwise_xor.reduce(self._parts[_rows(serials)]).tobytes(),
            CODE.payload_bytes,
        )
        return [data[at : at + size] for at in range(0, len(data), size)]

    def fragments(self, serials: Array, numbers: Array) -> Array:
        return np.asarray(np.bitwise_xor.reduce(self._coded[_rows(serials), numbers]))


def _rows(serials: Array) -> Array:
    return np.asarray(_TABLES << _BITS | serials >> _BITS * _TABLES & (1 << _BITS) - 1)
