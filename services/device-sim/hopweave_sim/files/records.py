"""A table's row or a JSON object, whose values know where they came from."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from enum import IntEnum
from pathlib import Path

from hopweave_sim.files.numerals import readings
from hopweave_sim.files.text import FileError, quoted

Names = tuple[str, ...]
"""The keys that one column goes by, the best first."""

_MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "-", "–", "—"}
    | {"(empty)", "(null)", "(missing)", "(blank)", "[null]"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060"))


class JsonNumber(str):
    """The digits of a JSON number. As text, a time in nanoseconds loses none of them."""


@functools.lru_cache(maxsize=4096)
def key_of(label: str) -> str:
    """One key for `Dev Addr`, `devAddr` and `dev_addr`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label).casefold().replace("μ", "u"))


def names(labels: str) -> Names:
    return tuple(key_of(label) for label in labels.split())


def under(parents: str, labels: str) -> Names:
    """Each label below each parent. `*` is a list's first item, which some tables number."""
    paths = " ".join(f"{p}.{label}" for label in labels.split() for p in parents.split())
    return tuple(dict.fromkeys(names(f"{paths.replace('*', '0')} {paths}")))


def trimmed(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\xa0", " ")
    return text.strip()


class Columns:
    """The labels of a record. Records with the same labels share one, so it can key a cache."""

    def __init__(self, labels: tuple[str, ...], is_table: bool) -> None:
        self.labels = labels
        self.is_table = is_table
        self.places: dict[str, list[tuple[str, int]]] = {}
        """For each key, the label as written and the place in a row. A key may be repeated."""
        for place, label in enumerate(labels):
            # Elasticsearch indexes each text a second time, under this suffix.
            label = trimmed(label).removesuffix(".keyword")
            self.places.setdefault(key_of(label), []).append((label, place))

    def has(self, keys: Iterable[str]) -> bool:
        return not self.places.keys().isdisjoint(keys)

    def has_under(self, parents: Names) -> bool:
        return any(key.startswith(parents) for key in self.places)

    def present(self, keys: Iterable[str]) -> Names:
        return tuple(dict.fromkeys(key for key in keys if key in self.places))

    def label(self, key: str) -> str:
        return self.places[key][0][0]


@functools.lru_cache(maxsize=1024)
def columns_of(labels: tuple[str, ...], *, is_table: bool) -> Columns:
    return Columns(labels, is_table)


class Fit(IntEnum):
    """How much some columns look like what is being looked for."""

    NONE = 0
    HINT = 1
    """One column that many things have, such as a time."""
    POSITION = 2
    UPLINK = 3
    MESSAGE = 4
    """A message of a well-known program."""


Recogniser = Callable[[Columns], Fit]


@dataclass(frozen=True)
class Source:
    """What the records of one file share."""

    path: Path
    syntax: str
    decimal_mark: Callable[[], str | None]
    """Asked only about a number such as 1,234. None if the file does not show its habit."""


@dataclass(slots=True)
class Cell:
    source: Source
    line: int
    key: str
    label: str
    text: str
    is_json_number: bool

    def error(self, cause: str) -> FileError:
        label = quoted(self.label)[1:-1]
        return FileError(self.source.path, self.line, f"{label} {quoted(self.text)} {cause}")

    def number(self, low: float, high: float, *, unit: str = "", whole: bool = False) -> Decimal:
        """The value, from `low` to `high`. `unit` is a pattern for what may follow the digits."""
        text = re.sub(rf"(?i)\s?(?:{unit})$", "", self.text) if unit else self.text
        found = readings(text)
        if self.is_json_number:
            found.pop(",", None)
        if not found:
            raise self.error("is not a number")
        possible = {
            mark: value
            for mark, value in found.items()
            if low <= value <= high and not (whole and value != int(value))
        }
        if not possible:
            kind = "a whole number " if whole else ""
            raise self.error(f"is not {kind}between {low:.12g} and {high:.12g}")
        if len(possible) == 1:
            return possible.popitem()[1]
        if mark := self.source.decimal_mark():
            return possible[mark]
        small, large = sorted(possible.values())
        # Kibana groups a counter's thousands, and nobody gives a counter three decimals.
        if whole and "," in text:
            return large
        raise self.error(f"could be {small} or {large:.0f}: write {small}0 or {large:.0f}")

    def integer(self, low: int, high: int, *, unit: str = "") -> int:
        return int(self.number(low, high, unit=unit, whole=True))


@dataclass(slots=True)
class Record:
    source: Source
    line: int
    columns: Columns
    values: list[str]

    def error(self, cause: str) -> FileError:
        return FileError(self.source.path, self.line, cause)

    def has(self, keys: Names) -> bool:
        """Whether there is such a column, filled in or not."""
        return self.columns.has(keys)

    def cell(self, keys: Names) -> Cell | None:
        """The value under the first of the keys that has one."""
        for key in keys:
            if key in self.columns.places and (cells := self._cells(key)):
                return self._agreed(cells)
        return None

    def only_cell(self, keys: Names) -> Cell | None:
        """The value under any of the keys, where no key is better than another."""
        cells = [cell for key in self.columns.present(keys) for cell in self._cells(key)]
        return self._agreed(cells) if cells else None

    def _cells(self, key: str) -> list[Cell]:
        cells = []
        for label, place in self.columns.places[key]:
            value = self.values[place] if place < len(self.values) else ""
            text = trimmed(value)
            if text.lower() not in _MISSING:
                is_number = isinstance(value, JsonNumber)
                cells.append(Cell(self.source, self.line, key, label, text, is_number))
        return cells

    @staticmethod
    def _agreed(cells: list[Cell]) -> Cell:
        first = cells[0]
        for other in cells[1:]:
            if other.text != first.text:
                raise first.error(
                    f"and {quoted(other.label)} {quoted(other.text)} disagree: remove one column"
                )
        return first
