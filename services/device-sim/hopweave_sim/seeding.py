"""Random streams, each named by its purpose and its chunk.

No stream depends on how much another has drawn. So one setting never disturbs the draws of
another, and a run can begin at any chunk.
"""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    LAYOUT = 0
    DEVICES = 1
    ARRIVALS = 2
    PACKETS = 3
    CHANNELS = 4
    PAYLOADS = 5
    FADING = 6
    BITS = 7
    CLOCKS = 8
    CRYSTALS = 9
    DRIFT = 10
    ESTIMATES = 11
    SOFT_NOISE = 20
    PHASES = 12
    NOISE = 13


def generator(seed: int, stream: Stream, chunk: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), chunk)))
