"""The payload's code, for one length and coding rate, and its encoder."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments, frame
from hopweave.phy.convolutional import PAYLOAD_GENERATORS, convolve, kept_after_puncturing
from hopweave.phy.crc import crc16
from hopweave.phy.frame import CRC_BITS, FRAGMENT_BITS, TAIL_BITS, CodingRate
from hopweave.phy.header import shapes
from hopweave.phy.interleaver import interleaving_order
from hopweave.phy.whitening import whiten


@dataclass(frozen=True, eq=False)
class PayloadCode:
    """The encoder's input is the *message*: the whitened payload, then its CRC."""

    payload_bytes: int
    coding_rate: CodingRate
    fragment_count: int
    threshold: int
    sources: Array
    """int64 (coded bits,): for each bit on the air, 3 * step + generator."""
    masks: Array
    """uint64 (fragments,): the bits that each fragment has."""
    syndromes: Array
    """int64 (message bits,): what each bit of the message adds to its CRC remainder."""
    zero_syndrome: int
    """The CRC remainder of a message of zeros."""

    @property
    def message_bits(self) -> int:
        return 8 * self.payload_bytes + CRC_BITS


@cache
def payload_code(payload_bytes: int, coding_rate: int) -> PayloadCode:
    rate = CodingRate(coding_rate)
    message_bits = 8 * int(payload_bytes) + CRC_BITS
    kept = kept_after_puncturing(3 * (message_bits + TAIL_BITS), rate)
    count = int(frame.fragment_count(payload_bytes, rate))
    exists = np.arange(count * FRAGMENT_BITS).reshape(count, FRAGMENT_BITS) < len(kept)
    # One message for each bit, and a last one of zeros.
    remainders = crc16(np.packbits(np.eye(message_bits + 1, message_bits, dtype=bool), axis=1))
    return PayloadCode(
        payload_bytes=int(payload_bytes),
        coding_rate=rate,
        fragment_count=count,
        threshold=int(frame.fragment_threshold(payload_bytes, rate)),
        sources=kept[interleaving_order(len(kept))],
        masks=fragments.from_bits(exists),
        syndromes=remainders[:-1] ^ remainders[-1],
        zero_syndrome=int(remainders[-1]),
    )


def group_by_code(words: Array) -> Iterator[tuple[PayloadCode, Array]]:
    """Each code among some header words, with a mask of the words that use it."""
    of_words = shapes(words)
    for shape in set(of_words.tolist()):
        yield payload_code(*divmod(shape, 4)), of_words == shape


def encode_payloads(payloads: Array, coding_rate: int) -> Array:
    """uint8 (packets, bytes) to fragments, uint64 (packets, L)."""
    packets, length = payloads.shape
    code = payload_code(length, coding_rate)
    whitened = whiten(payloads)
    checks = crc16(whitened).astype(">u2").view(np.uint8).reshape(packets, 2)
    bits = np.unpackbits(np.hstack([whitened, checks]), axis=1, count=code.message_bits + TAIL_BITS)
    air = np.zeros((packets, code.fragment_count * FRAGMENT_BITS), np.uint8)
    air[:, : len(code.sources)] = convolve(bits, PAYLOAD_GENERATORS).take(code.sources, axis=1)
    return fragments.from_bits(air.reshape(packets, code.fragment_count, FRAGMENT_BITS))
