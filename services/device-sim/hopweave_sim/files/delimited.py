"""CSV and TSV: find the header and the separator, and give each row as a record."""

import csv
import functools
import io
import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hopweave_sim.files.numerals import readings
from hopweave_sim.files.records import Recogniser, Record, Source, columns_of, key_of, trimmed
from hopweave_sim.files.text import FileError, quoted

log = logging.getLogger(__name__)

ROW_COUNT = re.compile(r"\(\d+ \w+\)|\d+ rows? in set.*|COPY \d+|Time: [\d.,]+ ms.*")
"""What a database's client prints below a table."""

_SEPARATORS = ",;\t|"
_HEADER_SEARCH_LINES = 50
_QUOTED_JSON = re.compile(r'(?:^|([,;\t|]))"[^"]{0,200}\{ *""\w')
_TOTALS = {"total", "totals", "sum", "grandtotal"}


class Header(NamedTuple):
    line: int
    separator: str
    width: int
    """How many of its columns have a name."""


def delimited_records(path: Path, text: str, header: Header) -> Iterator[Record]:
    header_line, separator, _ = header
    rows = _rows(path, text, header_line, separator)
    _, labels = next(rows)
    columns = columns_of(tuple(labels), is_table=True)
    decimal_mark = functools.cache(lambda: _decimal_mark(path, text, header_line, separator))
    source = Source(path, "table", decimal_mark)
    named = max(place for place, label in enumerate(labels, 1) if label.strip())
    last_line = text.rstrip(" \n" + _SEPARATORS).count("\n") + 1
    short_lines = []
    for line, values in rows:
        # Files that were joined, or exported by pages, repeat the header.
        if values == labels or not trimmed("".join(values)):
            continue
        if values[0].lstrip().startswith("#") and len(values) < named:
            continue
        if ROW_COUNT.fullmatch("".join(values).strip()):
            continue
        if line == last_line and key_of(values[0]) in _TOTALS:
            log.warning("%s, line %d: taken as a row of totals, and left out", path, line)
            continue
        if any(value.strip() for value in values[len(labels) :]):
            cause = f"{len(values)} values, but the header on line {header_line} has {len(labels)}"
            raise FileError(path, line, f"{cause}: quote any value that contains {separator!r}")
        if len(values) < named:
            short_lines.append(line)
        yield Record(source, line, columns, values)
    if short_lines:
        log.warning(
            "%s, line %d: fewer values than the header has, so the last columns count as empty"
            " (rows like this: %d)",
            *(path, short_lines[0], len(short_lines)),
        )


def find_header(text: str, recognises: Recogniser) -> Header | None:
    """The line near the top that `recognises` finds most like a header."""
    candidates = []
    for number, line in _head(text):
        if len(line) >= csv.field_size_limit():
            continue
        for separator in _SEPARATORS:
            labels = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            columns = columns_of(tuple(labels), is_table=True)
            if fit := recognises(columns):
                # A title such as "Date;24.05.2024" names a column too, but fewer than the header.
                width = len(columns.places.keys() - {""})
                candidates.append(((fit, width, -number), Header(number, separator, width)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def header_above_json(text: str) -> Header | None:
    """The first line, if it leaves all that matters to the quoted JSON in the rows below it."""
    head = _head(text)
    if len(head) < 2 or "{" in head[0][1] or not (cell := _QUOTED_JSON.search(head[1][1])):
        return None
    number, line = head[0]
    separator = cell[1] or max(_SEPARATORS, key=line.count)
    return Header(number, separator, line.count(separator) + 1)


def no_header(path: Path, text: str, expected: str) -> FileError:
    if not (head := _head(text)):
        return FileError(path, None, "the file is empty")
    number, line = max(head, key=lambda item: max(map(item[1].count, _SEPARATORS)))
    return FileError(path, number, f"no header with {expected}; found {quoted(line.strip())}")


def _head(text: str) -> list[tuple[int, str]]:
    filled = ((n, line) for n, line in enumerate(io.StringIO(text), 1) if line.strip(" \n,;\t"))
    return list(itertools.islice(filled, _HEADER_SEARCH_LINES))


def _rows(
    path: Path, text: str, header_line: int, separator: str
) -> Iterator[tuple[int, list[str]]]:
    # The last line lets a quote that is never closed be told from one that ends the file.
    lines = itertools.chain(itertools.islice(io.StringIO(text), header_line - 1, None), ["\n"])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last_line = text.count("\n") + (not text.endswith("\n"))
    line, width = header_line, 0
    unclosed = 'a quote (") opens here and is not closed'
    try:
        for values in reader:
            next_line = header_line + reader.line_num
            width = width or len(values)
            if next_line > line + 1 and (
                next_line > last_line + 1 or _swallows_rows(values, separator, width)
            ):
                raise FileError(path, line, unclosed)
            if values:
                yield line, values
            line = next_line
    except csv.Error:
        raise FileError(path, line, f"a value is too long, or {unclosed}") from None


def _swallows_rows(values: list[str], separator: str, width: int) -> bool:
    """Whether a value of several lines is really rows that lie between two stray quotes."""
    return any(
        "\n" in value and (len(values) != width or value.count(separator) >= width - 1 > 0)
        for value in values
    )


def _decimal_mark(path: Path, text: str, header_line: int, separator: str) -> str | None:
    """The mark of the file's numbers that can be read in only one way."""
    marks = set()
    for _, values in _rows(path, text, header_line, separator):
        for value in values:
            if len(found := readings(value.strip())) == 1:
                marks |= found.keys() - {""}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    # With nothing else to go by, the separator's own convention holds unless the file breaks it.
    mark, other = (",", ".") if separator == ";" else (".", ",")
    for _, values in _rows(path, text, header_line, separator):
        if any(other in value and readings(value.strip()) for value in values):
            return None
    return mark
