"""The names of a packet: its shard, its number in orders, and the id of its uplink.

All are hashes of what was on the air, so they outlive any controller, and Redis too.
"""

import hashlib
import struct

import numpy as np

from hopweave.arrays import Array

SHARDS = 16
SHARD_SHIFT = 28
"""A number's bits from here up are its packet's shard."""

_IN_SHARD = (1 << SHARD_SHIFT) - 1
_ID_BUCKET_US = 1 << 20
_ID = struct.Struct("<IIbq")


def shards_of(words: Array) -> Array:
    """By the header word alone, on which even gateways that are not calibrated agree."""
    return np.asarray((words.astype(np.uint32) >> 4) * np.uint32(0x9E3779B1) >> SHARD_SHIFT)


def packet_numbers(words: Array, start_us: Array, origin_hz: Array) -> Array:
    """The uint32 that each packet gets, unless it is taken."""
    place = origin_hz.astype(np.uint64) >> 8 << 32 | words.astype(np.uint64) >> 4
    mixed = _mix(_mix(place) + (start_us.astype(np.uint64) >> 13))
    return np.asarray(shards_of(words) << SHARD_SHIFT | mixed.astype(np.uint32) & _IN_SHARD)


def next_number(number: int) -> int:
    return number & ~_IN_SHARD | number + 1 & _IN_SHARD


def uplink_id(channel_hz: int, word: int, grid_offset: int, start_us: int, payload: bytes) -> str:
    identity = _ID.pack(channel_hz, word, grid_offset, start_us // _ID_BUCKET_US)
    return hashlib.blake2b(identity + payload, digest_size=16).hexdigest()


def _mix(values: Array) -> Array:
    """The finaliser of SplitMix64."""
    values = (values ^ values >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ values >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(values ^ values >> 31)
