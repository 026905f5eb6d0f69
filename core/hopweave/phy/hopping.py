"""Hop sequences: where each burst of a packet lies, in slots from the channel's centre."""

from functools import cache
from typing import Any

import numpy as np

from hopweave.arrays import Array, formula, kernel
from hopweave.phy.frame import MAX_FRAGMENTS, MAX_REPLICAS
from hopweave.phy.header import GRID_STEPS, HOP_ID_COUNTS, WIDTH_SLOTS, countdowns

# The most grid positions served, then the generator's seed bits, start state and taps.
_GENERATORS = (
    (47, 6, 6, (33, 45, 48, 51, 54, 57)),
    (62, 6, 56, (33, 45, 48, 51, 54, 57)),
    (99, 7, 6, (65, 68, 71, 72)),
    (198, 8, 6, (142, 149)),
    (403, 9, 6, (264,)),
)


@kernel
def _positions(count: int, seed_bits: int, start: int, taps: Array) -> Array:
    positions = np.empty((len(taps) << seed_bits, MAX_REPLICAS + MAX_FRAGMENTS), np.int64)
    for hop_id in range(len(positions)):
        seed, state, number = hop_id & (1 << seed_bits) - 1, start, 0
        while number < positions.shape[1]:
            state = state >> 1 ^ (state & 1) * taps[hop_id >> seed_bits]
            value = state ^ seed if state != seed else seed
            if value <= count:
                positions[hop_id, number] = value - 1
                number += 1
    return positions


@cache
def hop_table() -> Array:
    """Slots at grid offset zero, int16 (sequences, 4 + fragments). See `sequence_numbers`."""
    table = np.zeros((2, 16, 512, MAX_REPLICAS + MAX_FRAGMENTS), np.int16)
    for grid_code, width_code in np.argwhere(HOP_ID_COUNTS).tolist():
        step = GRID_STEPS[grid_code]
        count = WIDTH_SLOTS[width_code] // step
        _, seed_bits, start, taps = next(row for row in _GENERATORS if count <= row[0])
        positions = _positions(count, seed_bits, start, np.array(taps))
        signed = np.where(positions < count // 2, positions, positions - count)
        edge = step if count % 2 else step // 2
        table[grid_code, width_code, : len(positions)] = -(signed * step + edge)
    return table.reshape(-1, table.shape[-1])


@formula
def sequence_numbers(words: Any) -> Any:
    """Each header's row in `hop_table()`."""
    # The hop id and the width code are neighbours in a word, and the grid code is one bit further.
    fields = np.int64(words) >> 4
    return fields & 0x1FFF | fields >> 1 & 0x2000


@formula
def replica_slots(hops: Array, words: Any) -> Any:
    """Where each replica lies at grid offset zero, given `hop_table()` and its word's countdown."""
    countdown = countdowns(words)
    return hops[sequence_numbers(words), MAX_REPLICAS - 1 - countdown] + 0.5 * (countdown & 1)


def header_slots(words: Any, grid_offsets: Any) -> Array:
    """Where each replica lies, given the countdown in its word. The arguments broadcast."""
    return np.asarray(replica_slots(hop_table(), np.asarray(words, np.int64)) - grid_offsets)


def fragment_slots(words: Any, grid_offsets: Any, fragments: Any) -> Array:
    """Where the fragments with these numbers lie. The arguments broadcast."""
    numbers = MAX_REPLICAS + np.asarray(fragments, np.int64)
    return np.asarray(hop_table()[sequence_numbers(words), numbers] - np.asarray(grid_offsets, int))
