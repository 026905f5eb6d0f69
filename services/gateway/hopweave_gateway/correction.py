"""From the network's time and frequency to this radio's."""

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy.origin import grid_hz
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Correction
from hopweave.wire.forwarding import LATEST_US, Orders, could_be_sent, places

_JUMP_US, _JUMP_PPB = 1000, 90
_MOST_RATE_PPB, _MOST_CARRIER_PPB = 10_000_000, 100_000
_MOST_LEAD_US = 10_000_000


def is_possible(correction: Correction) -> bool:
    return (
        max(correction.at_us, abs(correction.clock_offset_us)) < LATEST_US
        and abs(correction.clock_rate_ppb) <= _MOST_RATE_PPB
        and abs(correction.carrier_ppb) <= _MOST_CARRIER_PPB
    )


def followable(orders: Orders, correction: Correction, clock_us: int) -> Array | None:
    """A mask of the orders that are possible and not far ahead of the radio. None is all."""
    latest_us = clock_us - correction.clock_offset_us + _MOST_LEAD_US if clock_us else LATEST_US
    possible, count = _check(places(orders), latest_us)
    drop("impossible_order", len(orders) - count)
    return None if count == len(orders) else possible


def for_radio(orders: Orders, correction: Correction) -> Orders:
    """Where this radio will find the packets."""
    rates_ppb = correction.clock_rate_ppb, correction.carrier_ppb
    start_us, residual_hz = _shift(
        places(orders), correction.at_us, correction.clock_offset_us, *rates_ppb
    )
    identity = orders.packet, orders.channel_hz, orders.word, orders.grid_offset
    is_exact = orders.residual_hz is None and not (correction.clock_offset_us or any(rates_ppb))
    return Orders(*identity, start_us, None if is_exact else residual_hz)


def is_jump(old: Correction, new: Correction) -> bool:
    """Whether bursts may have been missed under the old correction."""
    gained_us = (new.at_us - old.at_us) * old.clock_rate_ppb / 1e9
    off_us = new.clock_offset_us - old.clock_offset_us - gained_us
    return abs(off_us) > _JUMP_US or abs(new.carrier_ppb - old.carrier_ppb) > _JUMP_PPB


@kernel
def _check(orders: Array, latest_us: int) -> tuple[Array, int]:
    possible, count = np.empty(orders.shape[1], np.bool_), 0
    for row in range(len(possible)):
        channel_hz, word, grid_offset, start_us, _ = orders[:, row]
        possible[row] = (
            could_be_sent(channel_hz, word, grid_offset, start_us) and start_us < latest_us
        )
        count += possible[row]
    return possible, count


@kernel
def _shift(
    orders: Array, at_us: int, offset_us: int, rate_ppb: int, carrier_ppb: int
) -> tuple[Array, Array]:
    """Returns the starts and the residuals."""
    for row in range(orders.shape[1]):
        channel_hz, _, grid_offset, start_us, residual_hz = orders[:, row]
        orders[3, row] += offset_us + int((start_us - at_us) * (rate_ppb / 1e9))
        orders[4, row] += int(
            (grid_hz(channel_hz, grid_offset) + residual_hz) * (carrier_ppb / 1e9)
        )
    return orders[3], orders[4]
