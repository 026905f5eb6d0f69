"""Times from a gateway's counter: microseconds in 32 bits, which wrap every 71.6 minutes."""

import base64
import re
from collections.abc import Sequence
from itertools import pairwise

from hopweave_sim.files.records import Cell

WRAP_US = 2**32
# A gateway lists a long packet after a short one that ended later, and a logger lags behind it.
_MAX_DISORDER_US = 10_000_000
_MAX_LAG_US = 2_000_000


def count_of(cell: Cell | None) -> int | None:
    if cell is None:
        return None
    if not cell.key.endswith("context"):
        return cell.integer(-(2**31), WRAP_US - 1) % WRAP_US
    # ChirpStack's context is the counter for a packet forwarder, and longer for other gateways.
    is_counter = re.fullmatch("[A-Za-z0-9+/]{6}==", cell.text)
    return int.from_bytes(base64.b64decode(cell.text)) if is_counter else None


def unwrapped_us(counts: Sequence[int]) -> list[int]:
    """One gateway's counts, oldest first, with every gap taken to be shorter than a wrap."""
    times_us = [0]
    for earlier, later in pairwise(counts):
        gap_us = (later - earlier + _MAX_DISORDER_US) % WRAP_US - _MAX_DISORDER_US
        times_us.append(times_us[-1] + gap_us)
    return times_us


def counted_gap_us(earlier: int, later: int, rough_gap_us: int) -> int | None:
    """The gap between two counts that is near another clock's, if there is one."""
    error_us = (later - earlier - rough_gap_us + WRAP_US // 2) % WRAP_US - WRAP_US // 2
    return rough_gap_us + error_us if abs(error_us) <= _MAX_LAG_US else None


def sharpened_us(rough_us: Sequence[int], counts: Sequence[int | None]) -> list[int]:
    """A logger's times, with the counter's gaps wherever the two agree."""
    times_us = [rough_us[0]]
    for time_us, (earlier, later) in zip(rough_us[1:], pairwise(counts), strict=True):
        gap_us = None
        if earlier is not None and later is not None:
            gap_us = counted_gap_us(earlier, later, time_us - times_us[-1])
        times_us.append(time_us if gap_us is None else times_us[-1] + gap_us)
    return times_us


def filled_us(times_us: Sequence[int | None], counts: Sequence[int]) -> list[int | None]:
    """One gateway's times, with those that it lacked while it had no GPS fix."""
    counted_us = unwrapped_us(counts)
    known = [(row, time_us) for row, time_us in enumerate(times_us) if time_us is not None]
    filled = list(times_us)
    for before, after in pairwise([None, *known, None]):
        offsets_us = [time_us - counted_us[row] for row, time_us in filter(None, (before, after))]
        # Where the two sides disagree, the gateway restarted or the counter wrapped unseen.
        if offsets_us and max(offsets_us) - min(offsets_us) <= _MAX_LAG_US:
            for row in range(before[0] + 1 if before else 0, after[0] if after else len(filled)):
                filled[row] = counted_us[row] + offsets_us[0]
    return filled
