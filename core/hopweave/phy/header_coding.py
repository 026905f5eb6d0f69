"""From header words to header bursts, and back."""

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.convolutional import HEADER_GENERATORS, branch_labels, convolve
from hopweave.phy.crc import TABLE_8, crc8
from hopweave.phy.frame import HEADER_BURST_BITS, LEAD_BITS
from hopweave.phy.header import is_possible
from hopweave.phy.interleaver import interleaving_order

_STEPS = 40
_WRAP = 20
_SYNC = np.unpackbits(np.frombuffer(bytes.fromhex("2c0f7995"), np.uint8))
_SYNC_AT = slice(LEAD_BITS + _STEPS, LEAD_BITS + _STEPS + len(_SYNC))
_SYNC_ERRORS = 8
_LABELS = branch_labels(HEADER_GENERATORS)
# For each coded bit, its place in the burst.
_PLACES = np.delete(np.arange(HEADER_BURST_BITS), _SYNC_AT)[LEAD_BITS:][
    np.argsort(interleaving_order(2 * _STEPS))
]


def encode_headers(words: Array) -> Array:
    """uint32 (headers,) to the bursts' bits, uint8 (headers, 114)."""
    fields = words.astype(">u4").view(np.uint8).reshape(-1, 4)
    bits = np.unpackbits(np.column_stack([fields, crc8(fields).astype(np.uint8)]), axis=1)
    bursts = np.zeros((len(words), HEADER_BURST_BITS), np.uint8)
    bursts[:, _SYNC_AT] = _SYNC
    bursts[:, _PLACES] = convolve(bits, HEADER_GENERATORS, tail_biting=True)
    return bursts


def decode_headers(soft: Array) -> tuple[Array, Array]:
    """Soft bits, int8 (bursts, 114), to the uint32 words and whether each is a header."""
    if soft.shape[1:] != (HEADER_BURST_BITS,):
        raise ValueError(f"a header has {HEADER_BURST_BITS} bits")
    return _decode(np.array(soft, np.int8, order="C"), _LABELS)


@kernel
def _decode(soft: Array, labels: Array) -> tuple[Array, Array]:
    """The words, and whether each is possible and its sync word and CRC hold."""
    coded = np.empty((len(soft), len(_PLACES)), np.int8)
    for row in range(len(soft)):
        for bit in range(len(_PLACES)):
            coded[row, bit] = soft[row, _PLACES[bit]]
    decoded = _circular_viterbi(coded, labels)
    words, checked = np.empty(len(soft), np.uint32), np.empty(len(soft), np.bool_)
    for row in range(len(soft)):
        errors, remainder = 0, 0xFF
        for bit in range(len(_SYNC)):
            errors += (soft[row, LEAD_BITS + _STEPS + bit] > 0) != _SYNC[bit]
        for shift in range(_STEPS - 8, -1, -8):
            remainder = TABLE_8[remainder ^ decoded[row] >> shift & 0xFF]
        words[row] = word = decoded[row] >> 8
        checked[row] = errors <= _SYNC_ERRORS and not remainder and is_possible(word, 0)
    return words, checked


@kernel
def _circular_viterbi(soft: Array, labels: Array) -> Array:
    """Go round the tail-biting trellis from _WRAP steps before its start to _WRAP after its end."""
    decoded = np.empty(len(soft), np.int64)
    scores, paths = np.empty((2, 16), np.int64), np.empty((2, 16), np.int64)
    gains = np.empty(4, np.int64)
    for row in range(len(soft)):
        scores[:] = 0
        paths[:] = 0
        for step in range(_STEPS + 2 * _WRAP):
            at, old, new = 2 * ((step + _STEPS - _WRAP) % _STEPS), step & 1, ~step & 1
            first, second = np.int64(soft[row, at]), np.int64(soft[row, at + 1])
            gains[0], gains[1], gains[2], gains[3] = 0, first, second, first + second
            for state in range(16):
                source = 2 * state & 15
                even = scores[old, source] + gains[labels[2 * state]]
                odd = scores[old, source + 1] + gains[labels[2 * state + 1]]
                scores[new, state] = max(even, odd)
                paths[new, state] = paths[old, source + (odd > even)] << 1 | state >> 3
        best = 0
        for state in range(16):
            best = state if scores[0, state] > scores[0, best] else best
        decoded[row] = paths[0, best] >> _WRAP & (1 << _STEPS) - 1
    return decoded
