"""Learn every gateway's clock and oscillator from its header reports, and say when that changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, stack
from hopweave.phy.frame import HEADER_US, MAX_REPLICAS
from hopweave.phy.header import payload_durations_us
from hopweave.policy import LOOKBACK_MS
from hopweave.pooling.alignment import KNOWN_RATE_DOUBT_PPM, Aligned, Alignment
from hopweave.pooling.corrections import Corrections
from hopweave.pooling.reference import hold_near_utc
from hopweave.pooling.sightings import Pairs, Sightings
from hopweave.v1 import calibration_pb2 as states
from hopweave.wire.forwarding import LATEST_US

MAX_GATEWAYS = 20_000
MATCH = np.dtype([("eui", "<u8", 2), ("start_us", "<i8", 2), ("origin_hz", "<i8", 2)])
"""Two gateways' sightings of one payload."""

_SOONEST_US, _USUAL_US = 250_000, 3_000_000
_US_PER_LINK = 100
_KEPT_S, _PER_GATEWAY_S, _LEAST_PER_S = 10, 10, 500
# Oscillators are compared by ratio, which means nothing near zero.
_LOWEST_HZ = 100_000_000
_PLAUSIBLE_US = 2_000_000
# A correction costs a message, so it is renewed only when it is this far off.
_STALE_US, _STALE_PPM, _STALE_RATE_PPM, _RATE_EVERY_US = 300, 0.04, 1.5, 30_000_000
# Beyond these, what was looked for may have been missed.
_JUMP_US, _JUMP_PPM = 1000, 0.09
_WRONG_BEFORE_MS, _ALWAYS_MS = 10_000, 2**31
# The packets of reports that came this lately may still be open.
_BACKLOG_US = 30_000_000
_LONELY_SIGHTINGS, _LONELY_US = 20, 20_000_000
_UNSTABLE_STEPS, _STEPS_FADE_US = 2.5, 120e6

_HISTORY = np.dtype(
    [("linked_us", "i8"), ("unshared", "i8"), ("steps", "f8"), ("calibrated", "?"), ("sane", "?")]
)


class Traits(NamedTuple):
    gnss: bool = False
    fixed: bool = False
    """It takes no corrections."""


class Calibrator:
    def __init__(
        self,
        tolerance_us: int,
        traits: Callable[[int], Traits | None] = lambda _: Traits(),
        known: Corrections | None = None,
    ) -> None:
        """`traits` is given an EUI, and may not know. `known` is what was learnt before."""
        self._tolerance_us, self._traits = tolerance_us, traits
        self._alignment = Alignment(tolerance_us)
        self._rows: dict[int, int] = {}
        self._history = np.empty(0, _HISTORY)
        self._in_force = Corrections.empty()
        self._waiting: list[Sightings] = []
        self._matches: list[Array] = []
        self._updated_us = self._unsettled_us = 0
        if known is not None:
            self._resume(known)

    @property
    def due_us(self) -> int | None:
        """When to call `update`. That is often while gateways are still finding each other."""
        if not self._waiting:
            return None
        wait_us = min(max((self._updated_us - self._unsettled_us) // 4, _SOONEST_US), _USUAL_US)
        return self._updated_us + max(wait_us, _US_PER_LINK * len(self._alignment.links))

    @property
    def corrections(self) -> Corrections:
        return self._in_force[np.argsort(self._in_force.eui)]

    def note(
        self, euis: Array, words: Array, start_us: Array, origin_hz: Array, arrived_us: Array | int
    ) -> None:
        """Take in headers, with a countdown of zero, as the gateways' radios measured them."""
        self._waiting.append(
            Sightings(euis, words, start_us, origin_hz, np.full(len(euis), arrived_us))
        )

    def note_matches(self, matches: Array) -> None:
        self._matches.append(matches)

    def update(self, now_us: int) -> list[int] | None:
        """The gateways that have a new correction, or None if `corrections` is as it was."""
        alignment, known = self._alignment, len(self._rows)
        new = self._take_waiting(now_us)
        if not len(alignment.sightings):
            return None
        aligned = alignment.align(now_us)
        assumed = (Traits(fixed=fixed) for fixed in self._in_force.fixed.tolist())
        traits = [self._traits(eui) or t for eui, t in zip(self._rows, assumed, strict=True)]
        gnss, fixed = np.array(traits, bool).T
        self._judge_clocks(alignment.sightings)
        history = self._history
        reset = hold_near_utc(
            alignment.radios,
            plausible=history["sane"],
            gnss=gnss,
            fixed=fixed,
            settled=history["calibrated"],
        )
        before = self._in_force[np.arange(len(self._rows))]
        renewed = self._renew(fixed, reset, now_us)
        self._describe(new, aligned, fixed, now_us)
        if aligned.moved.any() or len(self._rows) > known:
            self._unsettled_us = now_us
        self._updated_us, after = now_us, self._in_force
        described = (after.state != before.state) | (after.group != before.group)
        described |= after.fixed != before.fixed
        if not (renewed.any() or described.any() or len(self._rows) > known):
            return None
        return list(after.eui[renewed & ~fixed].tolist())

    def _resume(self, known: Corrections) -> None:
        self._rows_of(known.eui, 0)
        radios, self._in_force = self._alignment.radios, known[np.arange(len(known))]
        radios["at_us"], radios["offset_us"] = known.at_us, known.clock_offset_us
        radios["rate_ppm"] = radios["expected_rate_ppm"] = known.clock_rate_ppb / 1000
        radios["carrier_ppm"] = known.carrier_ppb / 1000
        _, first, groups, sizes = np.unique(
            known.group, return_index=True, return_inverse=True, return_counts=True
        )
        radios["group"] = first[groups]
        self._history["calibrated"] = sizes[groups] > 1
        radios["rate_doubt_ppm"][self._history["calibrated"]] = KNOWN_RATE_DOUBT_PPM
        linked = np.flatnonzero(self._history["calibrated"] & (known.at_us > 0))
        self._alignment.note_links(linked, known.at_us[linked])

    def _rows_of(self, euis: Array, now_us: int) -> Array:
        """Gateways beyond the limit get -1."""
        distinct, places = np.unique(euis, return_inverse=True)
        new = [eui for eui in distinct.tolist() if eui not in self._rows]
        if new := new[: MAX_GATEWAYS - len(self._rows)]:
            self._add_gateways(new, now_us)
        return np.array([self._rows.get(eui, -1) for eui in distinct.tolist()], np.int64)[places]

    def _add_gateways(self, euis: list[int], now_us: int) -> None:
        added = np.array(euis, np.uint64)
        self._rows |= {eui: len(self._rows) + n for n, eui in enumerate(euis)}
        self._alignment.add_radios(len(added))
        self._history = np.append(self._history, np.zeros(len(added), _HISTORY))
        self._history["linked_us"][-len(added) :] = now_us
        blank = Corrections(*(np.zeros(len(added), c.dtype) for c in vars(self._in_force).values()))
        blank.eui, blank.fixed = added, np.ones(len(added), bool)
        self._in_force = Corrections.concatenate([self._in_force, blank])

    def _take_waiting(self, now_us: int) -> Sightings:
        """Under a heavy load only some header words are kept: the same ones from every gateway."""
        alignment, new = self._alignment, Sightings.concatenate(self._waiting)
        self._waiting = []
        new.radio, new.word = self._rows_of(new.radio, now_us), new.word.astype(np.int64)
        per_s = max(_PER_GATEWAY_S * len(self._rows), _LEAST_PER_S)
        # A backlog comes gateway by gateway, so cutting it short would leave some of them out.
        span_s = min(max((now_us - self._updated_us) / 1e6, 1), _KEPT_S * 0.8)
        share = per_s * span_s / max(len(new), 1)
        hashed = (new.word >> 4) * 40503 % 2**16 / 2**16
        new = new[(new.radio >= 0) & (hashed < share) & (new.origin_hz >= _LOWEST_HZ)]
        alignment.sightings = Sightings.concatenate([alignment.sightings, new])[-_KEPT_S * per_s :]
        if self._matches:
            matches, self._matches = np.concatenate(self._matches), []
            rows = self._rows_of(matches["eui"].ravel(), now_us).reshape(-1, 2)
            arrived_us = np.full(len(rows), now_us)
            measured = (matches[name].T for name in ("start_us", "origin_hz"))
            ends = [
                Sightings(radio, np.zeros_like(radio), start_us, origin_hz, arrived_us)
                for radio, start_us, origin_hz in zip(rows.T, *measured, strict=True)
            ]
            usable = (rows.min(axis=1) >= 0) & (matches["origin_hz"].min(axis=1) >= _LOWEST_HZ)
            alignment.add_matches(Pairs(*ends)[usable])
        return new

    def _judge_clocks(self, sightings: Sightings) -> None:
        """A clock is sane if some report of it came about when its packet was on the air."""
        since_start_us = sightings.arrived_us - sightings.start_us
        timely = since_start_us > -MAX_REPLICAS * HEADER_US - _PLAUSIBLE_US // 2
        timely &= since_start_us < payload_durations_us(sightings.word) + _PLAUSIBLE_US
        self._history["sane"][sightings.radio] = False
        self._history["sane"][sightings.radio[timely]] = True

    def _renew(self, fixed: Array, reset: Array, now_us: int) -> Array:
        """Put the estimates in force where they have moved enough. Returns a mask of those."""
        radios, old, history = self._alignment.radios, self._in_force, self._history
        at_us, offset_us, off_us = self._compared(now_us)
        age_us, is_backlog = radios["at_us"] - old.at_us, at_us < radios["at_us"]
        off_ppm = np.abs(radios["carrier_ppm"] - old.carrier_ppb / 1000)
        stale_rate = np.abs(radios["rate_ppm"] - old.clock_rate_ppb / 1000) > _STALE_RATE_PPM
        rows: Array = (off_us > _STALE_US) | (off_ppm > _STALE_PPM)
        rows |= stale_rate & (age_us > _RATE_EVERY_US) & history["calibrated"]
        jumped = ((off_us > _JUMP_US) | (off_ppm > _JUMP_PPM)) & ~fixed
        lately_us = np.maximum(now_us - history["linked_us"], _BACKLOG_US * is_backlog)
        lately_ms = np.minimum(lately_us // 1000 + _WRONG_BEFORE_MS, _ALWAYS_MS)
        was_right = history["calibrated"] & ~reset
        old.wrong_for_ms[jumped] = np.where(was_right, lately_ms, _ALWAYS_MS)[jumped]
        old.jumped_ms[jumped] = now_us // 1000
        old.at_us[rows] = at_us[rows].clip(0, LATEST_US - 1)
        old.clock_offset_us[rows] = np.rint(offset_us[rows]).clip(1 - LATEST_US, LATEST_US - 1)
        old.clock_rate_ppb[rows] = np.rint(radios["rate_ppm"][rows] * 1000).clip(-1e7, 1e7)
        old.carrier_ppb[rows] = np.rint(radios["carrier_ppm"][rows] * 1000).clip(-1e5, 1e5)
        return rows

    def _compared(self, now_us: int) -> tuple[Array, Array, Array]:
        """For each radio a time, its offset then, and how far off its correction is then.

        That is the present, unless a wrong rate has misplaced only the start of a backlog. A
        gateway judges a new correction at the time that it names, and so sees that jump too.
        """
        radios, old = self._alignment.radios, self._in_force
        earliest_us = self._alignment.earliest_us(now_us - _BACKLOG_US)
        at_us = stack(
            radios["at_us"], np.maximum(earliest_us, radios["at_us"] - LOOKBACK_MS * 1000)
        )
        offset_us = radios["offset_us"] + (at_us - radios["at_us"]) * radios["rate_ppm"] / 1e6
        in_force_us = old.clock_offset_us + (at_us - old.at_us) * (old.clock_rate_ppb / 1e9)
        off_us = np.abs(offset_us - in_force_us)
        chosen = (off_us[0] <= _JUMP_US) & (off_us[1] > _JUMP_US) & self._history["calibrated"]
        return chosen.choose(at_us), chosen.choose(offset_us), chosen.choose(off_us)

    def _describe(self, new: Sightings, aligned: Aligned, fixed: Array, now_us: int) -> None:
        radios, history = self._alignment.radios, self._history
        history["unshared"] += np.bincount(new.radio, minlength=len(history))
        history["unshared"][aligned.linked] = 0
        history["linked_us"][aligned.linked | (history["linked_us"] == 0)] = now_us
        history["steps"] *= np.exp(min(self._updated_us - now_us, 0) / _STEPS_FADE_US)
        history["steps"] += aligned.stepped
        history["calibrated"] = np.bincount(radios["group"])[radios["group"]] > 1
        lonely = history["unshared"] >= _LONELY_SIGHTINGS
        lonely &= (now_us - history["linked_us"] > _LONELY_US) & (len(history) > 1)
        astray = np.abs(radios["offset_us"]) > self._tolerance_us
        astray |= np.abs(radios["carrier_ppm"]) > 2 * _JUMP_PPM
        self._in_force.group, self._in_force.fixed = radios["group"].copy(), fixed
        self._in_force.state = np.select(
            [history["steps"] > _UNSTABLE_STEPS, lonely, fixed & astray, history["calibrated"]],
            [
                states.CALIBRATION_STATE_UNSTABLE,
                states.CALIBRATION_STATE_NO_SHARED_PACKETS,
                states.CALIBRATION_STATE_TAKES_NO_CORRECTIONS,
                states.CALIBRATION_STATE_CALIBRATED,
            ],
        )
