"""What Hopweave's own receiver brings to the pool."""

import numpy as np

from hopweave.arrays import Array
from hopweave.receiver.demodulation import local_noise
from hopweave.receiver.stream import SoftPacket
from hopweave.wire.soft import LEAST_SINR, SoftValues


def soft_values(number: int, heard: SoftPacket, wanted: Array | None = None) -> SoftValues:
    """The fragments that are worth their bytes. `wanted` is a mask of at least their number.

    A symbol counts for less the more an interferer lay on it.
    """
    sinr = 10 ** (heard.sinr_db / 10)
    trust = 1 / local_noise(heard.symbols, sinr, np.ones(len(sinr), np.float32))
    symbols = heard.symbols * trust / np.sqrt(trust.mean(axis=1, keepdims=True))
    worthy = (sinr >= LEAST_SINR) & (np.arange(len(sinr)) < heard.arrived) & symbols.any(axis=1)
    rows = np.flatnonzero(worthy if wanted is None else worthy & wanted[: len(sinr)])
    symbols = symbols[rows].astype(np.complex64)
    return SoftValues.of_symbols(np.full(len(rows), number), rows, sinr[rows], symbols)
