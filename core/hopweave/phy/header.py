"""The header's fields. A header is held as its 32 bits before the CRC: the header word."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from hopweave.arrays import Array, formula
from hopweave.errors import HopweaveError
from hopweave.phy import frame

WIDTH_SLOTS = (80, 176, 280, 376, 688, 792, 1480, 1584, 3120, 3224)
"""By width code."""
GRID_STEPS = (52, 8)
"""By grid code."""

_GRID_STEPS = np.array(GRID_STEPS)
_FIRST_WIDE_CODE = 6
_HOPPING_ON = 1 << 17
_FIXED_BITS = 0b111 << 21 | _HOPPING_ON | 0b11
_COUNTDOWN = 0b11 << 2


def _field(shift: int, bits: int) -> Array:
    return cast(Array, property(lambda header: header.word >> shift & (1 << bits) - 1))


@dataclass(frozen=True, slots=True)
class Header:
    """Each field is an int64 array of the shape of the words, worked out when it is read."""

    word: Array

    payload_bytes = _field(24, 8)
    coding_rate = _field(19, 2)
    grid_code = _field(18, 1)
    width_code = _field(13, 4)
    hop_id = _field(4, 9)
    countdown = _field(2, 2)

    @classmethod
    def of(cls, words: Any) -> "Header":
        return cls(np.asarray(words, np.int64))

    @property
    def grid_step(self) -> Array:
        return np.asarray(_GRID_STEPS[self.grid_code])

    @property
    def width_slots(self) -> Array:
        return np.take(WIDTH_SLOTS, self.width_code)


def hop_id_count(width_slots: int, grid_step: int) -> int:
    return 384 if width_slots // grid_step < 64 else 512


def _hop_id_counts() -> Array:
    counts = np.zeros((2, 16), np.int64)
    for grid_code, step in enumerate(GRID_STEPS):
        for width_code, width in enumerate(WIDTH_SLOTS):
            if grid_code == 1 or width_code >= _FIRST_WIDE_CODE:
                counts[grid_code, width_code] = hop_id_count(width, step)
    return counts


HOP_ID_COUNTS = _hop_id_counts()
"""By grid code and width code. Zero where the two do not go together."""

_SHAPE_MASK = (1 << 15) - 1
_EVERY_SHAPE = Header.of(np.arange(_SHAPE_MASK + 1) << 4)
_HALF_STEPS = np.int8(_EVERY_SHAPE.grid_step // 2) * (
    _EVERY_SHAPE.hop_id < HOP_ID_COUNTS[_EVERY_SHAPE.grid_code, _EVERY_SHAPE.width_code]
)
"""By a word's bits 4 to 18: half its grid step, or zero if it has no such hop sequence."""

SHAPES = np.divmod(np.arange(256 * 4), 4)
"""Every length and coding rate, in the order of `shapes`."""
_FRAGMENT_COUNTS = frame.fragment_count(*SHAPES)
_THRESHOLDS = frame.fragment_threshold(*SHAPES)
_PAYLOAD_US = frame.payload_us(*SHAPES)


def header_words(
    *, payload_bytes: Any, coding_rate: int, width_slots: int, grid_step: int, hop_id: Any
) -> Array:
    """The uint32 words, with a countdown of zero. The length and the hop id may be arrays."""
    if width_slots not in WIDTH_SLOTS:
        raise HopweaveError(f"width_slots must be one of {', '.join(map(str, WIDTH_SLOTS))}")
    if grid_step not in GRID_STEPS:
        raise HopweaveError("grid_step must be 8 or 52")
    grid_code, width_code = GRID_STEPS.index(grid_step), WIDTH_SLOTS.index(width_slots)
    hop_ids = HOP_ID_COUNTS[grid_code, width_code]
    if not hop_ids:
        raise HopweaveError(
            f"a grid_step of 52 needs {WIDTH_SLOTS[_FIRST_WIDE_CODE]} slots or more"
        )
    length, hop = np.asarray(payload_bytes), np.asarray(hop_id)
    if np.any((hop < 0) | (hop >= hop_ids)):
        raise HopweaveError(f"hop_id must be from 0 to {hop_ids - 1} on this grid")
    if np.any((length < 1) | (length > frame.MAX_PAYLOAD_BYTES)):
        raise HopweaveError(f"a payload must have 1 to {frame.MAX_PAYLOAD_BYTES} bytes")
    fixed = coding_rate << 19 | grid_code << 18 | _HOPPING_ON | width_code << 13
    return np.asarray(length.astype(np.int64) << 24 | hop.astype(np.int64) << 4 | fixed, np.uint32)


def with_countdown(words: Array, countdown: Any) -> Array:
    return np.asarray(without_countdown(words) | np.asarray(countdown) << 2, np.uint32)


@formula
def without_countdown(words: Any) -> Any:
    return words & (0xFFFF_FFFF ^ _COUNTDOWN)


@formula
def countdowns(words: Any) -> Any:
    return (words & _COUNTDOWN) >> 2


@formula
def is_possible(words: Any, grid_offsets: Any = 0) -> Any:
    """Whether a LoRaWAN device could have sent each header, on that grid."""
    half = _HALF_STEPS[words >> 4 & _SHAPE_MASK]
    return (
        (words & _FIXED_BITS == _HOPPING_ON)
        & (words >= 1 << 24)
        & (-half <= grid_offsets)
        & (grid_offsets < half)
    )


@formula
def shapes(words: Any) -> Any:
    """The payload's length and coding rate as one number, four times the first plus the second."""
    return words >> 24 << 2 | words >> 19 & 3


@formula
def fragment_counts(words: Any) -> Any:
    return _FRAGMENT_COUNTS[shapes(words)]


@formula
def fragment_thresholds(words: Any) -> Any:
    return _THRESHOLDS[shapes(words)]


@formula
def payload_durations_us(words: Any) -> Any:
    return _PAYLOAD_US[shapes(words)]
