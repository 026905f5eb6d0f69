"""The life of a packet in the controller.

It is *opened* by its first header, *settles* once all its fragments should have come, and is held
for stragglers until it *expires*. Delivered or not, it is then remembered for longer than any
gateway looks back, so that a late report cannot deliver it again.
"""

from dataclasses import dataclass

from hopweave.arrays import formula
from hopweave.phy.frame import HEADER_US
from hopweave.phy.header import countdowns, payload_durations_us
from hopweave.policy import HOLD_MS, LOOKBACK_MS, TOLERANCE_MS

SETTLE_MS = 110
"""From a packet's end until it settles."""
MEMORY_MS = LOOKBACK_MS + 60_000
"""From its opening until it is forgotten."""
SHORTEST_MEMORY_MS = 60_000
"""The same, while there are too many to remember."""
LATE_MS = 5000
"""An uplink that comes this long after its packet's end is marked as late."""
LONGEST_ROUND_MS = 50
"""From the start of one round to that of the next, while reports are coming."""

_WIDEN_MS = 1500
_LEAN_SETTLE_MS, _LEAN_DOUBT_MS = 290, 800


@dataclass(frozen=True, kw_only=True)
class Timing:
    tolerance_ms: float = TOLERANCE_MS
    hold_ms: int = HOLD_MS
    """From settling until expiry."""

    @property
    def tolerance_us(self) -> int:
        return round(self.tolerance_ms * 1000)

    @property
    def widen_ms(self) -> int:
        """From settling until the lean policy asks more gateways."""
        return min(_WIDEN_MS, self.hold_ms // 2)


@formula
def settles_ms(word: int, start_us: int, now_ms: int) -> int:
    """A gateway's clock is believed only so far: a replica that is reported has ended."""
    latest_us = now_ms * 1000 + countdowns(word) * HEADER_US
    end_ms: int = (min(start_us, latest_us) + payload_durations_us(word)) // 1000
    return max(end_ms, now_ms) + SETTLE_MS


def lean_settles_ms(settles_ms: int, now_ms: int) -> int:
    """A lean gateway asks for help just before a packet ends, which tells more than its clock."""
    expected_ms = now_ms + _LEAN_SETTLE_MS
    return expected_ms if settles_ms < expected_ms + _LEAN_DOUBT_MS else settles_ms
