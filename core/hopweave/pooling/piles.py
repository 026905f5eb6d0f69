"""Find large differences between radios, where the pairs that might be of one packet pile up.

A busy network reuses a header word within a second, so most such pairs are of two packets. Those
scatter over the seconds and kilohertz that are searched. The true ones all have the same gap.
"""

import math
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.pooling.sightings import WIDEST_GAP_US, Pairs, couple_of, near_rows, ranks

DRIFT_PPM = 45
"""How fast two clocks may drift apart."""
MOST_DRIFT_US = 50_000

_WIDTH_US, _WIDTH_HZ = 1000, 150
_MOST_CANDIDATES = 128
# Perfect devices on the narrow grid have only eight origins, so this many pairs agree in frequency.
_CHANCE_IN_FREQUENCY = 1 / 8
_FALSE_ALARM = 1e-5
_FALSE_ALARM_OF_MAJORITY = 1e-2


class Pile(NamedTuple):
    chance: float
    """That so many pairs of two packets would agree."""
    newest: Pairs
    """One row, which has the gap that the pile agrees on."""
    pairs: Pairs


def find_piles(candidates: Pairs, radios: Array, sides: Array, least: int) -> list[Pile]:
    """The tallest piles between sides, if they are no accident. The surest comes first.

    `sides` labels the radios. Those with one label already agree, and so can pool their candidates.
    That drowns the few true ones where two large sides barely touch, so radios are tried alone too.
    """
    candidates = candidates[sides[candidates.one.radio] != sides[candidates.other.radio]]
    piles = _piles_between(candidates, radios, sides, least)
    if np.bincount(sides).max() > 1:
        piles += _piles_between(candidates, radios, np.arange(len(radios)), least)
    return sorted(piles, key=lambda pile: pile.chance)


def _piles_between(candidates: Pairs, radios: Array, sides: Array, least: int) -> list[Pile]:
    one, other = sides[candidates.one.radio], sides[candidates.other.radio]
    between = couple_of(one, other)
    age = -np.maximum(candidates.one.arrived_us, candidates.other.arrived_us)
    rows = np.flatnonzero(ranks(between, age) < _MOST_CANDIDATES)
    if len(rows) < least:
        return []
    candidates, age, sign = candidates[rows], age[rows], np.sign(one - other)[rows]
    _, between, counts = np.unique(between[rows], return_inverse=True, return_counts=True)
    time_us, gap_us, gap_hz = candidates.gaps(radios)
    gap_us, gap_hz = gap_us * sign, gap_hz * sign

    low, high = near_rows(between, gap_us, _WIDTH_US + MOST_DRIFT_US, _MOST_CANDIDATES)
    apart_us = np.abs(time_us[low] - time_us[high])
    width_us = _WIDTH_US + np.minimum(apart_us * DRIFT_PPM / 1e6, MOST_DRIFT_US)
    agree = gap_us[high] - gap_us[low] <= width_us
    agree &= np.abs(gap_hz[high] - gap_hz[low]) <= _WIDTH_HZ
    centre = np.concatenate([low[agree], high[agree]])
    member = np.concatenate([high[agree], low[agree]])
    heights = 1 + np.bincount(centre, minlength=len(rows))
    widths_us = np.zeros(len(rows))
    np.maximum.at(widths_us, centre, np.tile(width_us[agree], 2))

    # A device that repeats one word like clockwork makes equal piles. The nearest is likeliest.
    tallest = ranks(between, np.minimum(np.abs(gap_us) / WIDEST_GAP_US, 0.5) - heights) == 0
    piles, trials = [], np.count_nonzero(counts >= least)
    for row in np.flatnonzero(tallest & (heights >= least)).tolist():
        count, height = int(counts[between[row]]), int(heights[row])
        expected = count * widths_us[row] / WIDEST_GAP_US * _CHANCE_IN_FREQUENCY
        chance = count * expected ** (height - 1) / math.factorial(height - 1)
        if chance * trials < (_FALSE_ALARM_OF_MAJORITY if 2 * height > count else _FALSE_ALARM):
            members = np.append(member[centre == row], row)
            piles.append(
                Pile(chance, candidates[members[[age[members].argmin()]]], candidates[members])
            )
    return piles
