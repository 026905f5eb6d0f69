"""The time of each sample. It does no I/O.

An SDR stamps nothing, and samples arrive in late and uneven lumps. So the time is the count of
samples since an anchor, and the host's clock serves only to set that anchor and to notice gaps.
Both go by the least delay seen, since a block can be late but never early.
"""

import logging
import math
from typing import NamedTuple

from hopweave.arrays import Array
from hopweave.service.drops import drop

_SETTLING_US = 1_000_000
_WINDOW_S = 2.0
_GAP_US, _STEADY_US = 20_000, 5_000
_DRIFT_US = 500
"""In one window: 250 ppm, beyond any crystal."""
_MOST_ERROR_US = 250_000
_ANCHORS = 64

_log = logging.getLogger(__name__)


class Block(NamedTuple):
    samples: Array
    arrived_us: int
    skipped: int | None = 0
    """How many samples were lost before it. None if that is not known, as after reconnecting."""


class Timebase:
    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._count = 0
        self._anchors: list[tuple[float, int]] = []
        """From each time in the samples on, the Unix time that their zero stands for."""
        self._held: list[Array] | None = []
        self._held_since_us = 0
        self._least_us, self._window_s = math.inf, 0.0
        self._lag_us = self._usual_lag_us = 0

    @property
    def is_set(self) -> bool:
        return self._held is None

    def to_us(self, time_s: float) -> int:
        anchors = reversed(self._anchors)
        zero_us = next((us for from_s, us in anchors if from_s <= time_s), self._anchors[0][1])
        return zero_us + round(time_s * 1e6)

    def to_s(self, time_us: int) -> float:
        for from_s, zero_us in reversed(self._anchors):
            if (time_s := (time_us - zero_us) / 1e6) >= from_s:
                break
        return time_s

    def add(self, block: Block) -> list[Array]:
        """The samples that have a time by now. The first second's are held until then."""
        released = self.flush() if block.skipped is None or block.skipped else []
        if block.skipped is None:
            self._held = []
        elif block.skipped and self._anchors:
            self._step(round(block.skipped / self._rate * 1e6))
        if self._held == []:
            self._held_since_us, self._least_us = block.arrived_us, math.inf
            self._window_s = self._count / self._rate
        self._count += len(block.samples)
        self._least_us = min(self._least_us, block.arrived_us - self._count / self._rate * 1e6)
        if self._held is None:
            if self._count / self._rate >= self._window_s + _WINDOW_S:
                self._check()
            return [*released, block.samples]
        self._held.append(block.samples)
        settled = block.arrived_us >= self._held_since_us + _SETTLING_US
        return released + self.flush() if settled else released

    def flush(self) -> list[Array]:
        """Set the anchor by what has arrived so far."""
        if not (held := self._held):
            return []
        self._anchors = [*self._anchors[-_ANCHORS:], (self._window_s, round(self._least_us))]
        self._held, self._lag_us, self._usual_lag_us = None, 0, 0
        self._open_window()
        return held

    def _check(self) -> None:
        """A delay that lasts is a gap. One that passes was the network."""
        previous_us, self._lag_us = self._lag_us, round(self._least_us) - self._anchors[-1][1]
        extra_us = self._lag_us - self._usual_lag_us
        if abs(extra_us) <= _GAP_US:
            self._usual_lag_us += max(min(extra_us, _DRIFT_US), -_DRIFT_US)
            if abs(self._usual_lag_us) > _MOST_ERROR_US:
                _log.info("the samples have drifted a quarter of a second from the host's clock")
                self._step(self._usual_lag_us)
                self._lag_us = self._usual_lag_us = 0
        elif extra_us < 0 or abs(self._lag_us - previous_us) < _STEADY_US:
            lost = max(round(extra_us / 1e6 * self._rate), 0)
            drop("samples_lost", lost, "the radio or its link left a gap")
            self._step(extra_us)
            self._lag_us = self._usual_lag_us
        elif extra_us > _MOST_ERROR_US and self._lag_us > previous_us + _GAP_US:
            drop("samples_late", detail="they come ever later: is --sample-rate right?")
        self._open_window()

    def _step(self, step_us: int) -> None:
        anchor = self._count / self._rate, self._anchors[-1][1] + step_us
        self._anchors = [*self._anchors[-_ANCHORS:], anchor]
        self._open_window()

    def _open_window(self) -> None:
        self._least_us, self._window_s = math.inf, self._count / self._rate
