"""Between a packet's place and the places of its header replicas."""

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import HEADER_US, MAX_REPLICAS, SLOT_HZ
from hopweave.phy.header import Header, with_countdown
from hopweave.phy.hopping import header_slots
from hopweave.phy.origin import SAME_ORIGIN_HZ

_COUNTDOWNS = np.arange(MAX_REPLICAS)


def locate(words: Array, start_us: Array, frequency_hz: Array) -> tuple[Array, Array]:
    """From replicas to their packets' starts and origins."""
    origin_hz = np.rint(frequency_hz - header_slots(words, 0) * SLOT_HZ).astype(np.int64)
    return start_us + (Header.of(words).countdown + 1) * HEADER_US, origin_hz


def words_at(
    start_us: Array, frequency_hz: Array, packets: tuple[Array, Array, Array], tolerance_us: int
) -> Array:
    """For each burst, the word of the replica that some packet has there, or else zero.

    The packets are their words, their starts and their origins.
    """
    words = with_countdown(packets[0].astype(np.uint32)[:, None], _COUNTDOWNS)
    known_us = (packets[1][:, None] - (_COUNTDOWNS + 1) * HEADER_US).ravel()
    known_hz = (packets[2][:, None] + header_slots(words, 0) * SLOT_HZ).ravel()
    order = np.argsort(known_us)
    first = known_us[order].searchsorted(start_us - tolerance_us)
    counts = known_us[order].searchsorted(start_us + tolerance_us, "right") - first
    rows = np.arange(len(counts)).repeat(counts)
    others = order[np.arange(len(rows)) + (first - counts.cumsum() + counts)[rows]]
    near = np.abs(known_hz[others] - frequency_hz[rows]) <= SAME_ORIGIN_HZ
    found = np.zeros(len(counts), np.uint32)
    found[rows[near]] = words.ravel()[others[near]]
    return found
