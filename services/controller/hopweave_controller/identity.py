"""The names of a packet: its shard, its number in orders, and the id of its uplink.

All are hashes of what was on the air, so they outlive any controller, and Redis too.
"""

import hashlib
import struct
from typing import Any

import numpy as np

from hopweave.arrays import formula

SHARDS = 16
SHARD_SHIFT = 28
"""A number's bits from here up are its packet's shard."""

_IN_SHARD = (1 << SHARD_SHIFT) - 1
_ID_BUCKET_US = 1 << 20
_ID = struct.Struct("<IIbq")


@formula
def shards_of(words: Any) -> Any:
    """By the header word alone, on which even gateways that are not calibrated agree."""
    return ((np.int64(words) >> 4) * 0x9E3779B1 & 0xFFFF_FFFF) >> SHARD_SHIFT


@formula
def packet_numbers(words: Any, start_us: Any, origin_hz: Any) -> Any:
    """The number of 32 bits that each packet gets, unless it is taken."""
    place = np.uint64(np.int64(origin_hz) >> 8 << 32 | np.int64(words) >> 4)
    mixed = np.int64(_mix(_mix(place) + np.uint64(start_us >> 13)))
    return shards_of(words) << SHARD_SHIFT | mixed & _IN_SHARD


def next_number(number: int) -> int:
    return number & ~_IN_SHARD | number + 1 & _IN_SHARD


def uplink_id(channel_hz: int, word: int, grid_offset: int, start_us: int, payload: bytes) -> str:
    identity = _ID.pack(channel_hz, word, grid_offset, start_us // _ID_BUCKET_US)
    return hashlib.blake2b(identity + payload, digest_size=16).hexdigest()


@formula
def _mix(values: Any) -> Any:
    """The finaliser of SplitMix64."""
    values = (values ^ values >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ values >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return values ^ values >> np.uint64(31)
