"""When each uplink of a log was sent: which of the log's clocks to believe."""

import logging
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from hopweave_sim.files import counters
from hopweave_sim.files.choices import Choices, how_to_choose
from hopweave_sim.files.dates import CLOCK
from hopweave_sim.files.logs.guess import TIME
from hopweave_sim.files.logs.layout import Entry
from hopweave_sim.files.numerals import readings
from hopweave_sim.files.records import Cell, Names, key_of, names
from hopweave_sim.files.text import FileError, quoted
from hopweave_sim.files.times import FIRST_EPOCH_S, RECENT_EPOCH_S, named_unit_ns, read_times_us

log = logging.getLogger(__name__)

_DATE = names("date day")
_COUNTER_NAMES = names("timestamp ts")
_DAY_S = 86_400
_YEAR_S = 365 * _DAY_S
_SAME_CLOCK_US = 5_000_000


class Timeline(NamedTuple):
    times_us: Sequence[int | None]
    """From any start. None where a row has no time and can be given none."""
    column: str


def read_timeline(entries: Sequence[Entry], choices: Choices) -> Timeline:
    chosen = (key_of(choices.time_column),) if choices.time_column else None
    if chosen and not any(entry.record.has(chosen) for entry in entries):
        raise entries[0].record.error(f"there is no column {quoted(choices.time_column or '')}")
    cells = [_time_cell(entry, chosen or entry.layout.time) for entry in entries]
    if not all(cells) and not chosen and not entries[0].layout.program:
        cells = _full_column(entries) or cells
    given = [cell for cell in cells if cell]
    if given and (choices.time_unit == "counter" or given[0].key == "tmst"):
        return _from_counter(entries, cells)
    if len(given) < len(entries):
        return _from_other_clocks(entries, cells, choices)
    if not choices.time_unit and (counts := _as_counts(given)):
        if not chosen and (real := _real_time(entries, given, counts, choices)):
            return real
        _refuse_if_counter(given[0], counts)
    times_us = read_times_us(given, choices)
    if not chosen and given[0].key not in TIME and not entries[0].layout.program:
        _refuse_if_rivalled(entries, Timeline(times_us, given[0].label), choices)
    return Timeline(times_us, given[0].label)


def _time_cell(entry: Entry, keys: Names) -> Cell | None:
    """The time, joined with its date where each has a column of its own."""
    record, layout = entry
    # A program's clocks all keep UTC. Elsewhere, the next column may be quite another clock.
    cell = record.cell(keys if layout.program else keys[:1])
    # This is how Go writes a time that was never set.
    if cell is None or cell.text.startswith("0001-01-01"):
        return None
    is_clock = bool(CLOCK.fullmatch(cell.text))
    if is_clock or (":" not in cell.text and not readings(cell.text)):
        for other in filter(None, (record.cell((key,)) for key in (*_DATE, *layout.time))):
            if is_clock and ":" not in other.text and not readings(other.text):
                return replace(cell, text=f"{other.text} {cell.text}")
            if not is_clock and CLOCK.fullmatch(other.text):
                return replace(cell, text=f"{cell.text} {other.text}")
    return cell


def _full_column(entries: Sequence[Entry]) -> list[Cell | None] | None:
    """A later choice of time column that has no gaps, as a server's has beside a GPS time."""
    first, *later = entries[0].layout.time or ("",)
    for key in later:
        cells = [_time_cell(entry, (key,)) for entry in entries]
        if all(cells) and len({cell.text for cell in cells if cell}) > 1:
            record = entries[0].record
            label = quoted(record.columns.label(first))
            log.warning("%s: %s has gaps, so another column is used", record.source.path, label)
            return cells
    return None


def _other_columns(entries: Sequence[Entry], taken: str, choices: Choices) -> list[Timeline]:
    """The log's other time columns that are filled in, readable and not constant."""
    found = []
    for key in entries[0].layout.time:
        cells = list(filter(None, (_time_cell(entry, (key,)) for entry in entries)))
        is_other = len(cells) == len(entries) and cells[0].label != taken
        if is_other and not _as_counts(cells, RECENT_EPOCH_S):
            try:
                times_us = read_times_us(cells, choices)
            except FileError:
                continue
            if any(times_us):
                found.append(Timeline(times_us, cells[0].label))
    return found


def _as_counts(cells: Sequence[Cell], unless_within: tuple[int, int] = (0, 0)) -> list[int] | None:
    """The values, if a 32-bit counter could have given them."""
    if named_unit_ns(cells[0].label) not in (None, 1000):
        return None
    counts = []
    for cell in cells:
        whole = [value for value in readings(cell.text).values() if value == int(value)]
        if len(whole) != 1 or not 0 <= whole[0] < counters.WRAP_US:
            return None
        counts.append(int(whole[0]))
    low, high = unless_within
    return None if low <= min(counts) <= max(counts) < high else counts


def _real_time(
    entries: Sequence[Entry], cells: Sequence[Cell], counts: list[int], choices: Choices
) -> Timeline | None:
    """Another column, if it shows the first choice to be a gateway's counter."""
    if not (others := _other_columns(entries, cells[0].label, choices)):
        return None
    other, unit_us = others[0], (named_unit_ns(cells[0].label) or 10**9) // 1000
    times_us = [time_us or 0 for time_us in other.times_us]
    offsets_us = [
        count * unit_us - time_us for count, time_us in zip(counts, times_us, strict=True)
    ]
    if max(offsets_us) - min(offsets_us) <= _DAY_S * unit_us:
        return None
    agreements = [
        counters.counted_gap_us(counts[a], counts[b], times_us[b] - times_us[a]) is not None
        for rows in _rows_by_gateway(entries).values()
        for a, b in pairwise(rows)
    ]
    if 2 * sum(agreements) > len(agreements) or (max(counts) > FIRST_EPOCH_S and _is_odd(counts)):
        return other
    if RECENT_EPOCH_S[0] <= min(counts) or unit_us == 1:
        return None
    raise _two_clocks(entries[0], cells[0].label, other.column)


def _is_odd(counts: list[int]) -> bool:
    """Whether the values, taken as seconds, would make a log that nobody keeps."""
    span_s = max(counts) - min(counts)
    if span_s > 10 * _YEAR_S:
        return True
    gaps_s = [later - earlier for earlier, later in pairwise(sorted(set(counts)))]
    is_recent = RECENT_EPOCH_S[0] <= min(counts) <= max(counts) <= RECENT_EPOCH_S[1]
    is_sparse = bool(gaps_s) and statistics.median(gaps_s) > 10 * _DAY_S
    return is_sparse and (span_s > _YEAR_S or not is_recent)


def _refuse_if_counter(first: Cell, counts: list[int]) -> None:
    if first.key.endswith(_COUNTER_NAMES) and _is_odd(counts):
        days = (max(counts) - min(counts)) // _DAY_S
        raise first.error(
            f"could be seconds, in a log of {days:,} days, or a gateway's microsecond counter: "
            + how_to_choose("traffic.time_unit", "s", "counter")
        )


def _refuse_if_rivalled(entries: Sequence[Entry], taken: Timeline, choices: Choices) -> None:
    """Among names that only sound like a time, none is better than another."""
    for other in _other_columns(entries, taken.column, choices):
        pairs = zip(taken.times_us, other.times_us, strict=True)
        offsets_us = [(ours or 0) - (theirs or 0) for ours, theirs in pairs]
        if max(offsets_us) - min(offsets_us) > _SAME_CLOCK_US and "." not in other.column:
            raise _two_clocks(entries[0], taken.column, other.column)


def _two_clocks(entry: Entry, first: str, second: str) -> FileError:
    choose = how_to_choose("traffic.time_column", first, second)
    return entry.record.error(f"two columns could be the time, and they disagree: {choose}")


def _from_other_clocks(
    entries: Sequence[Entry], cells: Sequence[Cell | None], choices: Choices
) -> Timeline:
    """The times of a log in which some rows have none, as where a gateway has no GPS."""
    count_cells = [record.cell(layout.counter) for record, layout in entries]
    counts = [counters.count_of(cell) for cell in count_cells]
    for key in entries[0].layout.stamp:
        stamps = list(filter(None, (entry.record.cell((key,)) for entry in entries)))
        # A wrapper's one time is when the log was saved.
        if len(stamps) == len(entries) and len({stamp.text for stamp in stamps}) > 1:
            rough_us = read_times_us(stamps, choices)
            return Timeline(counters.sharpened_us(rough_us, counts), stamps[0].label)
    given = [cell for cell in cells if cell]
    if not given:
        return _from_counter(entries, count_cells)
    read_us = iter(read_times_us(given, choices))
    times_us = [next(read_us) if cell else None for cell in cells]
    for rows in _rows_by_gateway(entries).values():
        counted = {row: count for row in rows if (count := counts[row]) is not None}
        filled_us = counters.filled_us([times_us[row] for row in counted], list(counted.values()))
        for row, time_us in zip(counted, filled_us, strict=True):
            times_us[row] = time_us
    for (record, layout), time_us in zip(entries, times_us, strict=True):
        if time_us is None and not layout.program:
            raise record.error("this uplink has no time")
    return Timeline(times_us, given[0].label)


def _from_counter(entries: Sequence[Entry], cells: Sequence[Cell | None]) -> Timeline:
    counts, label = [], ""
    for entry, cell in zip(entries, cells, strict=True):
        if cell is None or (count := counters.count_of(cell)) is None:
            raise entry.record.error("this uplink has no time")
        counts.append(count)
        label = cell.label
    gateways = _rows_by_gateway(entries)
    if len(gateways) > 1:
        raise entries[list(gateways.values())[1][0]].record.error(
            f"the only time is the counter {quoted(label)}, and each gateway has its own:"
            " keep one gateway's rows, or log the time of day too"
        )
    log.warning(
        "%s: the only time is the counter %s, so the log is taken to be from one gateway,"
        " with no restart and no pause of over 71 minutes",
        *(entries[0].record.source.path, quoted(label)),
    )
    if _is_newest_first(entries):
        return Timeline(counters.unwrapped_us(counts[::-1])[::-1], label)
    return Timeline(counters.unwrapped_us(counts), label)


def _is_newest_first(entries: Sequence[Entry]) -> bool:
    """A counter that wraps cannot show a log's direction, but the devices' frame counters can."""
    latest: dict[str, int] = {}
    rises = 0
    for record, layout in entries:
        device = record.cell((*layout.dev_addr, *layout.device))
        if device and (cell := record.cell(layout.frame_counter)):
            counter = cell.integer(0, 2**32 - 1)
            previous = latest.get(device.text, counter)
            rises += (counter > previous) - (counter < previous)
            latest[device.text] = counter
    return rises < 0


def _rows_by_gateway(entries: Sequence[Entry]) -> dict[str, list[int]]:
    rows = defaultdict(list)
    for row, (record, layout) in enumerate(entries):
        gateway = record.cell(layout.gateway)
        rows[gateway.text if gateway else ""].append(row)
    return rows
