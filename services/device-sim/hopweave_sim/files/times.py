"""A column of times. Only the gaps between them matter, so they are read together."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace

from hopweave_sim.files.choices import Choices, how_to_choose
from hopweave_sim.files.dates import ABSOLUTE, date_us, is_day_first
from hopweave_sim.files.numerals import readings
from hopweave_sim.files.records import Cell, key_of, names

TIME_STEMS = names(
    "rx_timestamp rx_time time timestamp date_time received_at ts epoch unix_time unix_timestamp"
    " epoch_time tx_time sent_at published_at created_at start start_time elapsed t"
)
UNITS_NS = {
    "s": 10**9,
    "sec": 10**9,
    "seconds": 10**9,
    "ms": 10**6,
    "millis": 10**6,
    "us": 10**3,
    "ns": 1,
}
# The years 2010 to 2050, in Unix seconds and in a spreadsheet's days since 1900.
RECENT_EPOCH_S = (1_262_304_000, 2_524_608_000)
_SERIAL_DAYS = (40_179, 54_789)
# A number below this (1973 as Unix seconds) counts from the log's own start.
FIRST_EPOCH_S = 10**8
_LAST_EPOCH_S = 10**11
_DAY_NS = 86_400 * 10**9

_UNIT_NS_OF_KEY = {
    stem + unit: size_ns
    for stem in TIME_STEMS
    for unit, size_ns in UNITS_NS.items()
    if stem + unit != "ts"  # Short for "timestamp", not t in seconds.
}


def words_of(label: str) -> list[str]:
    """`gateway`, `time` and `ms` for `gatewayTime (ms)`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", label)
    return [key_of(word) for word in re.findall(r"\w+", spaced)]


@functools.lru_cache(maxsize=256)
def named_unit_ns(label: str) -> int | None:
    """The unit that a column's name gives."""
    words = words_of(label)
    return _UNIT_NS_OF_KEY.get(key_of(label)) or (UNITS_NS.get(words[-1]) if words[1:] else None)


def read_times_us(cells: Sequence[Cell], choices: Choices) -> list[int]:
    """Microseconds since the earliest of the times."""
    order, unit = choices.date_order, choices.time_unit
    day_first = order == "day-first" if order else is_day_first(cells)
    unit_ns = _DAY_NS if unit == "days" else UNITS_NS.get(unit or "")
    times_us, first_kind = [], None
    for cell in cells:
        if cell.text.endswith("s") and readings(cell.text[:-1]):
            # A duration in protobuf's JSON.
            time_us, kind = _number_us(replace(cell, text=cell.text[:-1].strip()), 10**9)
        elif readings(cell.text):
            time_us, kind = _number_us(cell, unit_ns)
        else:
            time_us, kind = date_us(cell, day_first)
        first_kind = first_kind or kind
        if kind != first_kind and not unit_ns:
            raise cell.error(f"is {kind}, but line {cells[0].line} has {first_kind}")
        times_us.append(time_us)
    start_us = min(times_us)
    if not unit_ns:
        _check_unit(cells[0], start_us, max(times_us))
    return [time_us - start_us for time_us in times_us]


def _check_unit(first: Cell, start_us: int, end_us: int) -> None:
    """Refuse times since the start that look more like the present in a larger unit."""

    def all_within(bounds: tuple[int, int], unit_us: float) -> bool:
        return bounds[0] * unit_us <= start_us <= end_us <= bounds[1] * unit_us

    if not (unit_ns := named_unit_ns(first.label)):
        if all_within(_SERIAL_DAYS, 1e6):
            choose = how_to_choose("traffic.time_unit", "s", "days")
            raise first.error(f"could be seconds or a spreadsheet's days: {choose}")
    elif not first.key.startswith("elapsed"):
        units = {UNITS_NS[unit]: unit for unit in ("s", "ms", "us", "ns")}
        for larger_ns in (size_ns for size_ns in units if size_ns > unit_ns):
            if all_within(RECENT_EPOCH_S, 1e6 * unit_ns / larger_ns):
                choose = how_to_choose("traffic.time_unit", units[unit_ns], units[larger_ns])
                raise first.error(
                    "could be a time since the start, or Unix time in a larger unit than the"
                    f" column's name gives: {choose}"
                )


def _number_us(cell: Cell, chosen_ns: int | None) -> tuple[int, str]:
    value = cell.number(0, 1e20)
    exponent = value.as_tuple().exponent
    unit_ns = chosen_ns or named_unit_ns(cell.label)
    if unit_ns is None:
        # Unix times in seconds, ms, µs and ns do not overlap between 1973 and 5138.
        unit_ns = next((10**n for n in (9, 6, 3) if value * 10**n < _LAST_EPOCH_S * 10**9), 1)
    time_s = value * unit_ns / 10**9
    if time_s >= _LAST_EPOCH_S:
        where = "traffic.time_unit" if chosen_ns else "the column's name"
        raise cell.error(f"is too large for the unit in {where}")
    if time_s < FIRST_EPOCH_S:
        return round(time_s * 10**6), "a time since the start"
    if unit_ns == _DAY_NS:
        # A spreadsheet keeps a day's fraction only to about a millisecond.
        return round(time_s * 10**3) * 10**3, ABSOLUTE
    if not cell.is_json_number and 10 ** int(exponent) * unit_ns > 100 * 10**9:
        raise cell.error("has lost digits, as in a spreadsheet: export the times in full")
    return round(time_s * 10**6), ABSOLUTE
