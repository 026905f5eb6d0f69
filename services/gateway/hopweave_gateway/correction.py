"""From the network's time and frequency to this radio's."""

import numpy as np

from hopweave.v1.forwarding_pb2 import Correction
from hopweave.wire.forwarding import LATEST_US, Orders, origins_hz

_JUMP_US, _JUMP_PPB = 1000, 90
_MOST_RATE_PPB, _MOST_CARRIER_PPB = 10_000_000, 100_000


def is_possible(correction: Correction) -> bool:
    return (
        max(correction.at_us, abs(correction.clock_offset_us)) < LATEST_US
        and abs(correction.clock_rate_ppb) <= _MOST_RATE_PPB
        and abs(correction.carrier_ppb) <= _MOST_CARRIER_PPB
    )


def for_radio(orders: Orders, correction: Correction) -> Orders:
    """Where this radio will find the packets."""
    if not (correction.clock_offset_us or correction.clock_rate_ppb or correction.carrier_ppb):
        return orders
    start_us, origin_hz = orders.payload_start_us, origins_hz(orders)
    gained_us = (start_us - correction.at_us) * (correction.clock_rate_ppb / 1e9)
    start_us = start_us + correction.clock_offset_us + gained_us.astype(np.int64)
    residual_hz = (origin_hz * (correction.carrier_ppb / 1e9)).astype(np.int64)
    if orders.residual_hz is not None:
        residual_hz += orders.residual_hz
    identity = orders.packet, orders.channel_hz, orders.word, orders.grid_offset
    return Orders(*identity, start_us, residual_hz)


def is_jump(old: Correction, new: Correction) -> bool:
    """Whether bursts may have been missed under the old correction."""
    gained_us = (new.at_us - old.at_us) * old.clock_rate_ppb / 1e9
    off_us = new.clock_offset_us - old.clock_offset_us - gained_us
    return abs(off_us) > _JUMP_US or abs(new.carrier_ppb - old.carrier_ppb) > _JUMP_PPB
