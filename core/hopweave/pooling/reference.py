"""Pairs fix only the differences between radios. This chooses whose time the network keeps."""

import numpy as np

from hopweave.arrays import Array
from hopweave.pooling.sightings import WIDEST_GAP_US

# Moving the network's time moves every gateway's hops, so it is left alone within these.
_SLACK_US, _ANCHORED_SLACK_US = 300_000, 300
_SLACK_PPM, _ANCHORED_SLACK_PPM = 1.0, 0.05


def shift(radios: Array, rows: Array, by_us: float, by_ppm: float) -> None:
    """Place all that these radios hear so much earlier and lower."""
    radios["offset_us"][rows] += by_us
    radios["at_us"][rows] -= round(by_us)
    radios["carrier_ppm"][rows] += by_ppm


def hold_near_utc(
    radios: Array, *, plausible: Array, gnss: Array, fixed: Array, settled: Array
) -> Array:
    """Give each group the median clock of its most trusted members, which no wild one can pull.

    The masks mark the radios whose clocks are near the controller's, that have GNSS, that take no
    corrections and so must be met where they are, and that were calibrated before.
    Returns a mask of those whose group was given a new time or frequency.
    """
    reset = np.zeros(len(radios), bool)
    order = np.argsort(radios["group"], kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(radios["group"][order])) + 1):
        if len(rows) < 2:
            continue
        trusted = rows[plausible[rows]] if plausible[rows].any() else rows
        # After a backlog only the clocks that are ahead look right, so those near them count too.
        apart_us = radios["offset_us"][rows] - middle(radios["offset_us"][trusted])
        trusted = rows[np.abs(apart_us) <= WIDEST_GAP_US]
        anchors = trusted[gnss[trusted]] if gnss[trusted].any() else trusted[fixed[trusted]]
        voters = anchors if len(anchors) else trusted
        slack_us, slack_ppm = _SLACK_US, _SLACK_PPM
        if len(anchors) or 2 * settled[rows].sum() <= len(rows):
            slack_us = _ANCHORED_SLACK_US
        if fixed[voters].any() or 2 * settled[rows].sum() <= len(rows):
            slack_ppm = _ANCHORED_SLACK_PPM
        radios["rate_ppm"][rows] -= np.median(radios["rate_ppm"][voters])
        by_us = middle(radios["offset_us"][voters], slack_us)
        by_ppm = middle(radios["carrier_ppm"][voters], slack_ppm)
        shift(radios, rows, -by_us, -by_ppm)
        reset[rows] = bool(by_us or by_ppm)
    return reset


def middle(values: Array, slack: float = 0) -> float:
    """The median, or zero if that is within the slack.

    Of two in the middle it is the smaller, and not their mean, which would suit neither.
    """
    ordered = np.sort(values)
    value = float(min(ordered[(len(values) - 1) // 2], ordered[len(values) // 2], key=abs))
    return value if abs(value) > slack else 0.0
