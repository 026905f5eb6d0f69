"""The tables of soft pooling, and the few bits that stand for a soft value.

See `forwarding.proto`. A value is a sign bit, set if it is negative, and then its size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import FRAGMENT_BITS, LEAD_BITS, MAX_FRAGMENTS
from hopweave.phy.header import fragment_counts, fragment_thresholds
from hopweave.v1 import forwarding_pb2
from hopweave.wire.forwarding import Orders
from hopweave.wire.table import MalformedError, Table, column

SYMBOLS = LEAD_BITS + FRAGMENT_BITS
SLOT_GAIN_DB = 24.1
"""From a network server's SNR, which is in 125 kHz, to Es/N0."""
SOFT_BITS_PER_LLR = 8
"""The scale of the radio feed's `soft_bits`."""
LEAST_SINR = 0.1
"""A weaker fragment is not worth its bytes."""

_LLR_SIZES = np.array([0, 0.4, 0.85, 1.4, 2.1, 3, 4.4, 7], np.float32)
_LLR_EDGES = (_LLR_SIZES[1:] + _LLR_SIZES[:-1]) / 2
_LLR_VALUES = np.append(_LLR_SIZES, -_LLR_SIZES)
_SYMBOL_VALUES = np.array([0, 1, 2, 3, 0, -1, -2, -3], np.float32)
_SYMBOL_BYTES = 38
_SHIFTS = np.arange(21, -1, -3, dtype=np.uint32)


@dataclass(eq=False)
class SoftValues(Table):
    packet: Array = column("<u4")
    fragment: Array = column("u1")
    level: Array = column("i1")
    symbols: Array | None = column(f"({_SYMBOL_BYTES},)u1", optional=True)
    llrs: Array | None = column(f"({FRAGMENT_BITS // 2},)u1", optional=True)

    @classmethod
    def of_symbols(cls, packet: Array, fragment: Array, sinr: Array, symbols: Array) -> Self:
        """Symbols are complex64 (rows, 50), over the amplitude of noise and interference."""
        level = _level(sinr)
        steps = np.ascontiguousarray(symbols / _symbol_step(level)).view(np.float32)
        sizes = np.minimum(np.abs(steps) + 0.5, 3).astype(np.uint32)
        codes = np.pad(sizes + 4 * (steps <= -0.5), [(0, 0), (0, 4)]).reshape(-1, 13, 8)
        groups = (codes @ (1 << _SHIFTS)).astype(">u4")[..., None].view(np.uint8)[..., 1:]
        return cls(packet, fragment, level, groups.reshape(-1, 39)[:, :_SYMBOL_BYTES])

    @classmethod
    def of_llrs(cls, packet: Array, fragment: Array, sinr: Array, llrs: Array) -> Self:
        return cls(packet, fragment, _level(sinr), None, pack_llrs(llrs))

    @property
    def sinr(self) -> Array:
        return np.asarray(10 ** (self.level / 40), np.float32)

    def unpack_symbols(self) -> Array:
        """complex64 (rows, 50)."""
        if self.symbols is None:
            return np.zeros((len(self), SYMBOLS), np.complex64)
        groups = np.zeros((len(self), 13, 4), np.uint8)
        groups[..., 1:] = np.pad(self.symbols, [(0, 0), (0, 1)]).reshape(-1, 13, 3)
        codes = (groups.view(">u4") >> _SHIFTS & 7).reshape(-1, 104)[:, : 2 * SYMBOLS]
        return np.asarray(_SYMBOL_VALUES.take(codes) * _symbol_step(self.level)).view(np.complex64)


def spare_for_bit_errors(words: Array) -> Array:
    """How many fragments beyond ⌈μL⌉ hard pooling needs, where they may have wrong bits.

    With fewer, some bits are covered by no check, and one wrong bit gives a wrong payload.
    """
    return np.asarray(np.minimum((fragment_counts(words) - fragment_thresholds(words) + 1) // 2, 5))


def _level(sinr: Array) -> Array:
    return np.asarray(np.rint(40 * np.log10(np.clip(sinr, 1e-3, 1e3))), np.int8)


def _symbol_step(level: Array) -> Array:
    """0.65 of the deviation of I or Q, which is the best for seven levels of a Gaussian."""
    return np.asarray(0.46 * np.sqrt(1 + 1.23 * 10 ** (level[:, None] / 40)), np.float32)


def pack_llrs(llrs: Array) -> Array:
    """(rows, n) to uint8 (rows, n / 2)."""
    codes = (_LLR_EDGES.searchsorted(np.abs(llrs)) + 8 * (llrs < -_LLR_EDGES[0])).astype(np.uint8)
    return np.asarray(codes[:, ::2] << 4 | codes[:, 1::2])


def unpack_llrs(packed: Array) -> Array:
    codes = np.stack([packed >> 4, packed & 15], axis=-1)
    return np.asarray(_LLR_VALUES.take(codes).reshape(len(packed), 2 * packed.shape[1]))


@dataclass(eq=False)
class Replicas(Table):
    start_us: Array = column("<i8")
    frequency_hz: Array = column("<u4")
    rssi_dbm: Array = column("<i2")
    snr_db: Array = column("i1")
    llrs: Array = column("(40,)u1")


@dataclass(eq=False)
class Answered(Table):
    """The column `answered`, of a `Report` or of the radio feed."""

    answered: Array = column("<u4")


@dataclass(eq=False)
class SoftAsks:
    orders: Orders
    wanted: Array
    """bool (rows, 129)."""

    def __len__(self) -> int:
        return len(self.orders)

    def __getitem__(self, rows: slice | Array) -> "SoftAsks":
        return SoftAsks(self.orders[rows], self.wanted[rows])

    @classmethod
    def concatenate(cls, parts: Sequence["SoftAsks"]) -> "SoftAsks":
        wanted = np.concatenate([np.zeros((0, MAX_FRAGMENTS), bool), *(p.wanted for p in parts)])
        return cls(Orders.concatenate([part.orders for part in parts]), wanted)

    @classmethod
    def read(cls, message: Any) -> "SoftAsks":
        orders = Orders.read(message.orders)
        exists, sent = _mask_places(orders)
        if 8 * len(message.wanted) != sent.sum():
            raise MalformedError("SoftAsks does not have the bytes that its orders announce")
        wanted = np.zeros(sent.shape, bool)
        wanted[sent] = np.unpackbits(np.frombuffer(message.wanted, np.uint8))
        return cls(orders, (wanted & exists)[:, :MAX_FRAGMENTS])

    def write(self, message: forwarding_pb2.SoftAsks) -> None:
        self.orders.write(message.orders)
        exists, sent = _mask_places(self.orders)
        wanted = np.pad(self.wanted, [(0, 0), (0, -MAX_FRAGMENTS % 8)]) & exists
        message.wanted = np.packbits(wanted[sent]).tobytes()


def _mask_places(orders: Orders) -> tuple[Array, Array]:
    """Which places of the longest mask stand for a fragment, and which are in whole bytes."""
    places = np.arange(MAX_FRAGMENTS + -MAX_FRAGMENTS % 8)
    counts = fragment_counts(orders.word)[:, None]
    return places < counts, places < counts + -counts % 8
