"""Bring radios into agreement, from what they have sighted lately.

Sightings that agree as they stand are links, which the fit follows. The others may pile up: between
two groups that had not met, or within one group when a clock has stepped.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hopweave.arrays import Array
from hopweave.phy.origin import SAME_ORIGIN_HZ
from hopweave.pooling.fit import fit, thinned
from hopweave.pooling.piles import DRIFT_PPM, MOST_DRIFT_US, Pile, find_piles
from hopweave.pooling.reference import middle, shift
from hopweave.pooling.sightings import (
    RADIO,
    WIDEST_GAP_HZ,
    WIDEST_GAP_US,
    Pairs,
    Sightings,
    couple_of,
    near_rows,
    ranks,
)

_NEW_RATE_DOUBT_PPM, KNOWN_RATE_DOUBT_PPM = 15, 2
_LINKS_EACH, _CANDIDATES_EACH = 3, 64
_FRESH_US, _FRESH_COUNT = 2_000_000, 6
_LEAST_TO_JOIN, _LEAST_TO_STEP = 2, 3
_MOST_MATCHES = 512
_PASSES = 4
_CHANCE_IN_FREQUENCY, _ACCIDENTS = 1 / 30, 0.05


class Aligned(NamedTuple):
    """Masks over the radios."""

    linked: Array
    """It has a new link."""
    moved: Array
    stepped: Array


class Alignment:
    def __init__(self, tolerance_us: int) -> None:
        self._tolerance_us = tolerance_us
        self.radios = np.empty(0, RADIO)
        self.sightings = Sightings.empty()
        self.links, self._matches = Pairs.empty(), Pairs.empty()
        self._linked_at_us = np.empty(0)
        self._aligned_us = 0

    def add_radios(self, count: int) -> None:
        """Each starts as a group of its own, and is taken to be right."""
        new = np.zeros(count, RADIO)
        new["group"] = len(self.radios) + np.arange(count)
        new["rate_doubt_ppm"] = _NEW_RATE_DOUBT_PPM
        self.radios = np.concatenate([self.radios, new])
        self._linked_at_us = np.append(self._linked_at_us, np.full(count, np.nan))

    def note_links(self, rows: Array, time_us: Array) -> None:
        """These radios were known to agree with others at these times, by the network's clock."""
        self._linked_at_us[rows] = np.fmax(self._linked_at_us[rows], time_us)

    def earliest_us(self, arrived_since_us: int) -> Array:
        """For each radio, how far back its group's recent reports go, by the network's clock."""
        radios, recent = self.radios, self.sightings[self.sightings.arrived_us >= arrived_since_us]
        earliest_us = np.full(len(radios), np.inf)
        np.minimum.at(earliest_us, radios["group"][recent.radio], recent.placed(radios)[0])
        return np.asarray(np.minimum(earliest_us[radios["group"]], radios["at_us"]), np.int64)

    def add_matches(self, matches: Pairs) -> None:
        """Pairs with equal payloads. Each counts as two that only share a header word."""
        self._matches = (self._matches + matches + matches)[-_MOST_MATCHES:]

    def align(self, now_us: int) -> Aligned:
        found = Aligned(*np.zeros((3, len(self.radios)), bool))
        for _ in range(_PASSES):
            one, other = self._agreeing()
            if not self._step(one, other, found) and not self._join(one, other, found):
                break
        else:
            one, other = self._agreeing()
        agreeing = Pairs(self.sightings[one], self.sightings[other])
        arrived_us = np.maximum(agreeing.one.arrived_us, agreeing.other.arrived_us)
        new = (arrived_us > self._aligned_us) | found.moved[agreeing.one.radio]
        # A pair that might have been an accident when it came may be sure by now.
        group = self.radios["group"]
        new |= group[agreeing.one.radio] != group[agreeing.other.radio]
        self._link(agreeing[new & (agreeing.one.radio != agreeing.other.radio)], found)
        self._aligned_us = int(self.sightings.arrived_us.max(initial=0))
        if found.linked.any():
            self.links = thinned(self.links, self.radios, now_us)
            fit(self.radios, self.links)
        return found

    def _agreeing(self) -> tuple[Array, Array]:
        """Rows of the sightings. Far from its latest link, a radio may have drifted."""
        sightings = self.sightings
        time_us, origin_hz = sightings.placed(self.radios)
        since_us = np.nan_to_num(time_us - self._linked_at_us[sightings.radio])
        # One from before that link is in doubt only while it is new, as in a backlog.
        since_us = np.where(sightings.arrived_us > self._aligned_us, np.abs(since_us), since_us)
        within_us = self._tolerance_us + (since_us * DRIFT_PPM / 1e6).clip(0, MOST_DRIFT_US)
        one, other = near_rows(sightings.word, time_us, within_us.max(initial=0), _LINKS_EACH)
        agree = np.abs(origin_hz[one] - origin_hz[other]) <= SAME_ORIGIN_HZ
        agree &= time_us[other] - time_us[one] <= np.maximum(within_us[one], within_us[other])
        one, other = one[agree], other[agree]
        sure = self._beyond_chance(one, other, time_us[one])
        return one[sure], other[sure]

    def _beyond_chance(self, one: Array, other: Array, time_us: Array) -> Array:
        """In a busy network two packets sometimes agree, so two radios must do so more often."""
        sightings, count = self.sightings, len(self.radios)
        span_us = max(np.ptp(sightings.arrived_us), 1e6) * len(_distinct(sightings.word))
        chance = 2 * self._tolerance_us / span_us * _CHANCE_IN_FREQUENCY
        one, other, word = sightings.radio[one], sightings.radio[other], sightings.word[one]
        couples, between = np.unique(couple_of(one, other), return_inverse=True)
        known = np.isin(couples, couple_of(self.links.one.radio, self.links.other.radio))[between]
        packet = (word >> 4) * 31 + (time_us.astype(np.int64) >> 20) & 0xFFFFFFFF
        packets = np.bincount(_distinct(between << 32 | packet) >> 32)[between]
        heard = np.bincount(sightings.radio, minlength=count)
        expected = chance * heard[one] * heard[other]
        accidents = np.log(count**2 / 2) + packets * np.log(expected) - _log_factorials(packets)
        return np.asarray(known | (one == other) | (accidents < np.log(_ACCIDENTS)))

    def _link(self, links: Pairs, found: Aligned) -> None:
        self.links += links
        for end in (links.one, links.other):
            found.linked[end.radio] = True
            time_us, _ = end.placed(self.radios)
            latest = ranks(end.radio, -time_us) == 0
            self.note_links(end.radio[latest], time_us[latest])
        group = self.radios["group"]
        one, other = group[links.one.radio], group[links.other.radio]
        if (one != other).any():
            self.radios["group"] = _components(one, other, len(group))[group]

    def _join(self, one: Array, other: Array, found: Aligned) -> bool:
        """Bring together groups that hear the same packets."""
        radio, group = self.sightings.radio, self.radios["group"]
        sides = _components(group[radio[one]], group[radio[other]], len(group))[group]
        if (sides == sides[0]).all():
            return False
        candidates = self._candidates(other, np.ones(len(radio), bool))
        piles = find_piles(candidates, self.radios, sides, _LEAST_TO_JOIN)
        return any([self._close(pile, sides, found).any() for pile in piles])  # noqa: C419

    def _step(self, one: Array, other: Array, found: Aligned) -> bool:
        """Within a group, mend what no fresh link holds together."""
        sightings, group = self.sightings, self.radios["group"]
        latest_us = np.zeros(len(group), np.int64)
        np.maximum.at(latest_us, sightings.radio, sightings.arrived_us)
        fresh = sightings.arrived_us > latest_us[sightings.radio] - _FRESH_US
        fresh |= ranks(sightings.radio, -sightings.arrived_us) < _FRESH_COUNT
        live = fresh[one] & fresh[other]
        sides = _components(sightings.radio[one[live]], sightings.radio[other[live]], len(group))
        if len(np.unique(sides * len(group) + group)) == len(np.unique(group)):
            return False
        # A backlog arrives all at once, and is soon no longer fresh. It is evidence all the same.
        shared = np.append(one, other)[np.tile(sightings.radio[one] != sightings.radio[other], 2)]
        agreed_us = np.zeros(len(group), np.int64)
        np.maximum.at(agreed_us, sightings.radio[shared], sightings.start_us[shared])
        fresh |= sightings.start_us > agreed_us[sightings.radio]
        candidates = self._candidates(other, fresh)
        candidates = candidates[group[candidates.one.radio] == group[candidates.other.radio]]
        before = self.radios.copy()
        piles = find_piles(candidates, self.radios, sides, _LEAST_TO_STEP)
        closed = [pile.pairs for pile in piles if self._close(pile, sides, found).any()]
        if not closed:
            return False
        # Two sides cannot tell which of them stepped. Most of a group has not.
        by_us, by_ppm = (self.radios[name] - before[name] for name in ("offset_us", "carrier_ppm"))
        stepped = np.zeros(len(group), bool)
        for number in np.unique(group[(by_us != 0) | (by_ppm != 0)]).tolist():
            rows = group == number
            usual_us, usual_ppm = middle(by_us[rows]), middle(by_ppm[rows])
            self._shift(rows, -usual_us, -usual_ppm)
            stepped |= rows & ((by_us != usual_us) | (by_ppm != usual_ppm))
        self._forget_before_step(stepped, sum(closed, Pairs.empty()))
        found.stepped[stepped] = found.moved[stepped] = True
        return True

    def _candidates(self, repeated: Array, fresh: Array) -> Pairs:
        """Pairs that disagree, yet may be of one packet. One sighting stands for all that agree."""
        standing = np.ones(len(self.sightings), bool)
        standing[repeated] = False
        sightings, fresh = self.sightings[standing], fresh[standing]
        time_us, origin_hz = sightings.placed(self.radios)
        one, other = near_rows(sightings.word, time_us, WIDEST_GAP_US, _CANDIDATES_EACH)
        near = np.abs(origin_hz[one] - origin_hz[other]) <= WIDEST_GAP_HZ
        near &= fresh[one] | fresh[other]
        _, gap_us, gap_hz = self._matches.gaps(self.radios)
        apart = (np.abs(gap_us) > self._tolerance_us) | (np.abs(gap_hz) > SAME_ORIGIN_HZ)
        self._matches = self._matches[apart]
        return Pairs(sightings[one[near]], sightings[other[near]]) + self._matches

    def _close(self, pile: Pile, sides: Array, found: Aligned) -> Array:
        """Move the smaller side to the other, if they are still apart. Returns a mask of it."""
        newest = pile.newest
        ends = int(newest.one.radio[0]), int(newest.other.radio[0])
        if sides[ends[0]] == sides[ends[1]]:
            return np.zeros(len(sides), bool)
        _, (gap_us,), (gap_hz,) = newest.gaps(self.radios)

        def cost(end: int, sign: int) -> tuple[int, float]:
            # Between equals, it is the clock that would have stepped towards the network's.
            offset_us = self.radios["offset_us"][end]
            return int((sides == sides[end]).sum()), abs(offset_us + sign * gap_us) - abs(offset_us)

        sign = 1 if cost(ends[0], 1) <= cost(ends[1], -1) else -1
        mover, stayer = ends[::sign]
        rows: Array = sides == sides[mover]
        sides[rows] = sides[stayer]
        rows &= abs(gap_us) > self._tolerance_us or abs(gap_hz) > SAME_ORIGIN_HZ
        self._shift(rows, sign * gap_us, sign * gap_hz / newest.one.origin_hz[0] * 1e6)
        found.moved[rows] = True
        self._link(pile.pairs, found)
        return rows

    def _shift(self, rows: Array, by_us: float, by_ppm: float) -> None:
        shift(self.radios, rows, by_us, by_ppm)
        self._linked_at_us[rows] -= by_us

    def _forget_before_step(self, stepped: Array, since: Pairs) -> None:
        """What these radios measured before would pull them back. Their rates still hold."""
        since_us = min(since.one.arrived_us.min(), since.other.arrived_us.min())
        stale = stepped[self.links.one.radio] | stepped[self.links.other.radio]
        self.links = self.links[~stale] + since
        self.sightings = self.sightings[
            ~stepped[self.sightings.radio] | (self.sightings.arrived_us >= since_us)
        ]
        self._matches = Pairs.empty()
        self.radios["expected_rate_ppm"][stepped] = self.radios["rate_ppm"][stepped]
        self.radios["rate_doubt_ppm"][stepped] = KNOWN_RATE_DOUBT_PPM


def _distinct(values: Array) -> Array:
    """`np.unique` hashes, which is ten times slower for so many."""
    ascending = np.sort(values)
    return np.asarray(ascending[np.diff(ascending, prepend=-1) != 0])


def _log_factorials(counts: Array) -> Array:
    return np.asarray(np.log(np.arange(counts.max(initial=0) + 1).clip(1)).cumsum()[counts])


def _components(one: Array, other: Array, count: int) -> Array:
    """For each of so many nodes, the lowest that these edges connect it to."""
    edges = sparse.coo_array((np.ones(len(one), bool), (one, other)), (count, count))
    _, labels = connected_components(edges, directed=False)
    return np.asarray(np.unique(labels, return_index=True)[1][labels])
