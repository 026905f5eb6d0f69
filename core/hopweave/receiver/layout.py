"""What a header word says of its packet: when and where each burst lies."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import frame
from hopweave.phy.frame import HEADER_BURST_BITS, LEAD_BITS, MAX_REPLICAS, SLOT_HZ, CodingRate
from hopweave.phy.header import Header, is_possible, with_countdown
from hopweave.phy.header_coding import encode_headers
from hopweave.phy.hopping import fragment_slots, header_slots
from hopweave.phy.modulator import BIT_S
from hopweave.phy.payload import PayloadCode, payload_code
from hopweave.phy.sync_word import SYNC_AT, sync_bits
from hopweave.receiver.matched_filter import signs_of

HEADER_S = frame.HEADER_US / 1e6
FRAGMENT_S = frame.FRAGMENT_US / 1e6

_HOPPING_ON = 1 << 17
_COUNTDOWN = 0b11 << 2
_COUNTDOWNS = np.arange(MAX_REPLICAS)[::-1]


def is_valid(words: Array) -> Array:
    """Whether a radio could have sent each header. Unlike LoRaWAN, a radio need not hop."""
    return np.asarray(is_possible(words | np.uint32(_HOPPING_ON)))


def header_bits(words: Array, sync_word: int) -> Array:
    bits = encode_headers(words)
    bits[:, SYNC_AT] = sync_bits(sync_word)
    return bits


@dataclass(frozen=True, eq=False)
class Layout:
    """The arrays have an entry for each burst: four replicas, sent or not, then the fragments."""

    word: int
    """With a countdown of zero."""
    code: PayloadCode
    bits: Array
    offsets_s: Array
    """From the packet's start to each burst's."""
    hops_hz: Array
    """From the packet's origin."""

    @property
    def hopping(self) -> bool:
        return bool(self.word & _HOPPING_ON)

    @cached_property
    def middles_s(self) -> Array:
        return np.asarray(self.offsets_s + self.bits * BIT_S / 2)

    @property
    def duration_s(self) -> float:
        """From the packet's start to its end."""
        return float(self.offsets_s[-1] + self.bits[-1] * BIT_S)

    @cached_property
    def replica_words(self) -> Array:
        return with_countdown(np.asarray(self.word, np.uint32), _COUNTDOWNS)


def replica_number(word: int) -> int:
    """Which burst of its layout carries this word."""
    return MAX_REPLICAS - 1 - int(Header.of(word).countdown)


@lru_cache(maxsize=1024)
def replica_bits(word: int, sync_word: int) -> Array:
    """uint8 (4, 114): the bursts of all four replicas."""
    return header_bits(layout_of(word).replica_words, sync_word)


def replica_signs(word: int, sync_word: int) -> Array:
    return signs_of(replica_bits(word, sync_word))


def layout_of(word: int) -> Layout:
    """The countdown is ignored."""
    return _layout(int(word) & ~_COUNTDOWN)


@lru_cache(maxsize=1024)
def _layout(word: int) -> Layout:
    words = with_countdown(np.asarray(word, np.uint32), _COUNTDOWNS)
    if not is_valid(words[0]):
        raise ValueError(f"{word:08x} is not a header word")
    header = Header.of(word)
    length, rate = int(header.payload_bytes), CodingRate(int(header.coding_rate))
    code = payload_code(length, rate)
    numbers = np.arange(code.fragment_count)
    slots = np.concatenate([header_slots(words, 0), fragment_slots(word, 0, numbers)])
    sizes = LEAD_BITS + frame.fragment_bits(length, rate, numbers)
    return Layout(
        word=int(words[-1]),
        code=code,
        bits=np.concatenate([np.full(MAX_REPLICAS, HEADER_BURST_BITS), sizes]),
        offsets_s=np.concatenate([-(_COUNTDOWNS + 1) * HEADER_S, numbers * FRAGMENT_S]),
        hops_hz=slots * SLOT_HZ * bool(word & _HOPPING_ON),
    )
