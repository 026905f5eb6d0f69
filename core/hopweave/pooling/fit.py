"""Follow the radios' drift: weighted least squares over the pairs that are known to agree."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hopweave.arrays import Array
from hopweave.pooling.sightings import Pairs, couple_of, latest_of, ranks

_NOISE_US, _NOISE_PPM = 150, 0.03
# Oscillators wander with the temperature, so a pair counts for less as it ages.
_WANDER_PPM_PER_S = 0.002
# These only keep the equations solvable: pairs say nothing of what all the radios share.
_LOOSE_US, _LOOSE_PPM = 1e5, 20
_KEPT_S, _ALWAYS_KEPT = 600, 4


def thinned(links: Pairs, radios: Array, now_us: int) -> Pairs:
    """For each two radios, a few recent links and ever fewer old ones, which give the rate.

    Age is by the time on the air, since a backlog of minutes arrives in a moment.
    """
    between = couple_of(links.one.radio, links.other.radio)
    time_us = links.one.placed(radios)[0].astype(np.int64)
    age_s = (latest_of(between, time_us) - time_us) / 1e6
    # Spans double with age and merge two by two, so the oldest link of each stays the oldest.
    level = np.log2(np.maximum(age_s, 1)).astype(np.int64)
    span = (time_us // 1_000_000 >> level) % 4
    oldest = ranks((between * 64 + level) * 4 + span, -age_s) == 0
    kept = now_us - links.one.arrived_us < _KEPT_S * 1e6
    return links[oldest & kept | (ranks(between, age_s) < _ALWAYS_KEPT)]


def fit(radios: Array, links: Pairs) -> None:
    """Move the radios to where the links agree best. A group's `at_us` becomes its latest link."""
    time_us, gap_us, gap_hz = links.gaps(radios)
    one, other, group = links.one.radio, links.other.radio, radios["group"]
    latest_us = np.zeros(len(radios), np.int64)
    np.maximum.at(latest_us, group[one], time_us.astype(np.int64))
    at_us = np.where(latest_us[group] > 0, latest_us[group], radios["at_us"])
    radios["offset_us"] += (at_us - radios["at_us"]) * radios["rate_ppm"] / 1e6
    radios["at_us"] = at_us

    age_s, count = (at_us[one] - time_us) / 1e6, len(radios)
    rows, signs = np.tile(np.arange(len(links)), 2), np.repeat([1.0, -1.0], len(links))
    difference = sparse.csr_array((signs, (rows, np.append(one, other))), (len(links), count))
    steps = _solve(
        sparse.hstack([difference, difference * -age_s[:, None]]),
        gap_us,
        np.hypot(_NOISE_US, _WANDER_PPM_PER_S * age_s**2 / 2),
        expected=np.append(np.zeros(count), radios["expected_rate_ppm"] - radios["rate_ppm"]),
        doubt=np.append(np.full(count, _LOOSE_US), radios["rate_doubt_ppm"]),
    )
    radios["offset_us"] += steps[:count]
    radios["rate_ppm"] += steps[count:]
    radios["carrier_ppm"] += _solve(
        difference,
        gap_hz / links.one.origin_hz * 1e6,
        np.hypot(_NOISE_PPM, _WANDER_PPM_PER_S * age_s),
        expected=np.zeros(count),
        doubt=np.full(count, _LOOSE_PPM),
    )


def _solve(
    design: sparse.sparray, measured: Array, noise: Array, *, expected: Array, doubt: Array
) -> Array:
    weighted = sparse.csr_array(design * (1 / noise)[:, None])
    normal = weighted.T @ weighted + sparse.diags_array(doubt**-2.0)
    evidence = weighted.T @ (measured / noise) + expected / doubt**2.0
    return np.asarray(spsolve(normal.tocsc(), evidence, permc_spec="MMD_AT_PLUS_A"))
