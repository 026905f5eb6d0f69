"""Headers that no radio decoded, from the replicas that several of them detected."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import is_possible
from hopweave.pooling.places import locate, words_at
from hopweave.receiver.headers import Sighting, combine_replicas, decode_header
from hopweave.wire.table import Table, column

_SAME_REPLICA_HZ = SLOT_HZ / 4


@dataclass(eq=False)
class Detected(Table):
    """Undecoded replicas, by the network's time and frequency."""

    start_us: Array = column("i8")
    frequency_hz: Array = column("i8")
    llrs: Array = column("(80,)f4")


class PooledHeader(NamedTuple):
    rows: Array
    """The detected replicas that are this packet's."""
    words: Array
    """The word of each, with its countdown."""


def pool_headers(detected: Detected, fresh: Array, tolerance_us: int) -> list[PooledHeader]:
    """Add up the radios' copies of each replica, and then replicas that lie as one packet's would.

    Only sums with a row of the mask `fresh` are tried, as the others have been.
    """
    new, old, decoded = list[Sighting](), list[Sighting](), list[Sighting]()
    zero_us = int(detected.start_us.min(initial=np.iinfo(np.int64).max))
    for rows in _same_replicas(detected, tolerance_us):
        llrs = detected.llrs[rows].sum(axis=0)
        start_s = (int(detected.start_us[rows[0]]) - zero_us) / 1e6
        is_new = bool(fresh[rows].any())
        word = decode_header(llrs[None]) if is_new and len(rows) > 1 else None
        sighting = Sighting(
            start_s, float(detected.frequency_hz[rows[0]]), 0, len(rows), llrs, word
        )
        (decoded if word else new if is_new else old).append(sighting)
    decoded += combine_replicas(new, old) if new else []

    headers, left = [], np.ones(len(detected), bool)
    for sighting in decoded:
        found = np.array([sighting.word], np.uint32)
        if not is_possible(found)[0]:
            continue
        start_us = np.array([zero_us + round(sighting.start_s * 1e6)])
        packet = found, *locate(found, start_us, np.array([sighting.frequency_hz]))
        words = words_at(detected.start_us, detected.frequency_hz, packet, tolerance_us) * left
        if len(own := np.flatnonzero(words)):
            headers.append(PooledHeader(own, words[own]))
            left[own] = False
    return headers


def _same_replicas(detected: Detected, tolerance_us: int) -> list[list[int]]:
    starts_us, frequencies_hz = detected.start_us.tolist(), detected.frequency_hz.tolist()
    groups: list[list[int]] = []
    oldest = 0
    for row in np.argsort(detected.start_us, kind="stable").tolist():
        while oldest < len(groups) and starts_us[groups[oldest][0]] < starts_us[row] - tolerance_us:
            oldest += 1
        for group in groups[oldest:]:
            if abs(frequencies_hz[group[0]] - frequencies_hz[row]) <= _SAME_REPLICA_HZ:
                group.append(row)
                break
        else:
            groups.append([row])
    return groups
