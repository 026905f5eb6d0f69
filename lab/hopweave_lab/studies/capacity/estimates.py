"""Success and capacity from packets' limits, with 95% confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy.stats import binom, binomtest

from hopweave.arrays import Array

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def success(limits_mbps: Array, load_mbps: float) -> Estimate:
    """The share of packets that survive a load. Wilson's interval holds up near 0 and 1."""
    count = binomtest(int(np.count_nonzero(limits_mbps > load_mbps)), len(limits_mbps))
    low, high = count.proportion_ci(CONFIDENCE, method="wilson")
    return Estimate(float(count.statistic), float(low), float(high))


def capacity_mbps(limits_mbps: Array, target: float) -> Estimate:
    """The load that the share `target` survives. Its interval is a pair of order statistics."""
    ranked = np.sort(limits_mbps)
    low, high = binom.interval(CONFIDENCE, len(ranked), 1 - target)
    return Estimate(
        float(np.quantile(ranked, 1 - target)),
        float(ranked[int(low) - 1]) if low else 0.0,
        float(ranked[min(int(high), len(ranked) - 1)]),
    )
