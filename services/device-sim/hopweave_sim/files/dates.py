"""Dates with a time of day, as programs and people write them."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from hopweave_sim.files.choices import how_to_choose
from hopweave_sim.files.records import Cell

ABSOLUTE = "an absolute time"
CLOCK = re.compile(r"\d{1,2}:\d\d.*")
"""A time of day with no date."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d(?::\d\d)?)?")
_WRITTEN = re.compile(
    r"(?P<a>\d{1,4})(?P<mark>[./-])(?P<b>\d{1,2})(?P=mark)(?P<c>\d{1,4}),?[ T]+(?P<hour>\d{1,2})"
    r"(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[AP]M)? ?(?P<zone>Z|[+-][\d:]+)?"
)
_WITH_MONTH_NAME = re.compile(
    r"(?P<date>[^:]*[^\W\d_]{3}[^:]*?)[ T:]"
    r"(?P<clock>\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?)"
    r"(?P<late_year> \d{4})?(?P<zone> ?(?:Z|[+-][\d:]+))?(?P<last_year> \d{4})?"
)
_MONTH_NAMES = (
    "JANUARY JANVIER ENERO GENNAIO JANUARI JANEIRO JANNER",
    "FEBRUARY FEVRIER FEBRERO FEBBRAIO FEBRUARI FEVEREIRO",
    "MARCH MARZO MRZ MARS MAART MRT MARCO",
    "APRILE AVRIL ABRIL",
    "MAYO MAIO MAGGIO MEI",
    "JUNE JUNIO JUIN GIUGNO JUNHO",
    "JULY JULIO JUILLET LUGLIO JULHO",
    "AUGUSTUS AOUT AGOSTO",
    "SEPTEMBER SEPTEMBRE SEPTIEMBRE SETTEMBRE SETEMBRO",
    "OCTOBER OKTOBER OCTOBRE OCTUBRE OTTOBRE OUTUBRO",
    "NOVEMBER NOVEMBRE NOVIEMBRE NOVEMBRO",
    "DECEMBER DEZEMBER DECEMBRE DICIEMBRE DICEMBRE DEZEMBRO",
)
_MONTHS = {
    name[:length]: number
    for number, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "JUI"
}
# Only gaps matter, so a name that two zones share does no harm unless it meets its summer time.
_ZONE_HOURS = {
    **{"WET": 0, "WEST": 1, "BST": 1, "IST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}


def date_us(cell: Cell, day_first: bool) -> tuple[int, str]:
    """Microseconds since 1970, and in words whether the time has a zone."""
    text = cell.text if _ISO.fullmatch(cell.text) else _as_iso(_plain(cell.text), day_first)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if CLOCK.fullmatch(text):
            raise cell.error("is a time of day with no date: add a date column") from None
        raise cell.error("is not a time such as 2024-05-24T08:20:45Z or 1716538845") from None
    if len(text) <= len("2024-05-24"):
        raise cell.error("is a date with no time of day")
    since_epoch = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    kind = ABSOLUTE if moment.tzinfo else "a time with no zone"
    return since_epoch // timedelta(microseconds=1), kind


def is_day_first(cells: Sequence[Cell]) -> bool:
    """Whether 01/02/2024 is in February, going by the column's other dates."""
    dates: dict[tuple[int, int, int], Cell] = {}
    unsure = 0
    for cell in cells:
        match = None if _ISO.fullmatch(cell.text) else _WRITTEN.fullmatch(_plain(cell.text))
        if match and len(match["a"]) < 4:
            if match["mark"] == "." or int(match["a"]) > 12:
                return True
            if int(match["b"]) > 12:
                return False
            dates.setdefault((int(match["a"]), int(match["b"]), int(match["c"])), cell)
            unsure += 1
    # Within one day the order makes no difference to the gaps.
    if len(dates) > 1 or 0 < unsure < len(cells):
        choose = how_to_choose("traffic.date_order", "day-first", "month-first")
        raise next(iter(dates.values())).error(f"could have the day or the month first: {choose}")
    return True


def _as_iso(text: str, day_first: bool) -> str:
    if not (match := _WRITTEN.fullmatch(text)):
        return text
    year, month, day = match["a"], match["b"], match["c"]
    if len(year) < 4:
        year, month, day = (day, month, year) if day_first else (day, year, month)
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "PM")
    year = f"20{year}" if len(year) == 2 else year
    return f"{year}-{month:0>2}-{day:0>2}T{hour:02}{match['rest']}{match['zone'] or ''}"


def _plain(text: str) -> str:
    """The same time with numbers for its month and its zone, and no filling words."""
    text = " ".join(text[:100].upper().removeprefix("'").split())
    text = re.sub(r",? (?:@|AT|UM|À|-) | \([^()]*\)$", " ", text).strip()
    text = re.sub(r"([AP])\. ?M\.", r"\1M", text)
    # JavaScript writes GMT+0200, spreadsheets UTC+2, and Go +0200 CEST.
    text = re.sub(r" ?(?:UTC|GMT)([+-])(\d)(?!\d)", r"\g<1>0\2", text)
    text = re.sub(r" ?(?:UTC|GMT)(?=[+-])", "", text)
    text = re.sub(r"( [+-]\d{4}) [A-Z]{3,5}$", r"\1", text)
    text = re.sub(r" ?(?:UTC|GMT)\b", "Z", text)
    text = re.sub(r" ([A-Z]{3,4})(?=(?: \d{4})?$)", _zone_offset, text)
    return _with_month_number(text)


def _zone_offset(match: re.Match[str]) -> str:
    hours = _ZONE_HOURS.get(match[1])
    return match[0] if hours is None else f"{hours:+03}:00"


def _with_month_number(text: str) -> str:
    if not (match := _WITH_MONTH_NAME.fullmatch(text)):
        return text
    date = match["date"] + (match["late_year"] or match["last_year"] or "")
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", date))
    # A weekday comes first, and may look like a month: "mar." is Tuesday in three languages.
    months = [_MONTHS[word] for word in re.findall("[A-Z]+", letters) if word in _MONTHS]
    numbers = re.findall(r"\d+", date)
    if not months or len(numbers) != 2:
        return text
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    year = f"20{year}" if len(year) == 2 else year
    return f"{year:0>4}-{months[-1]}-{day} {match['clock']}{match['zone'] or ''}"
