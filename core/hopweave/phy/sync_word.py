"""The sync word in the middle of each header burst. It is a setting of the transmitter."""

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError

LORAWAN_SYNC_WORD = 0x2C0F7995
RADIOLIB_SYNC_WORD = 0x12AD101B
SYNC_AT = slice(42, 74)
"""Its place in a header burst."""


def parse_sync_word(text: str) -> int:
    digits = "".join(text.split()).lower().removeprefix("0x")
    if len(digits) != 8 or set(digits) - set("0123456789abcdef"):
        raise HopweaveError(f"a sync word is 8 hex digits, such as 2C0F7995, not {text!r}")
    return int(digits, 16)


def sync_bits(sync_word: int) -> Array:
    return np.unpackbits(np.frombuffer(sync_word.to_bytes(4), np.uint8))
