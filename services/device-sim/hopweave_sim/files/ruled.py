"""Tables drawn with lines, as psql, other database clients and Markdown print them."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from hopweave_sim.files.delimited import ROW_COUNT
from hopweave_sim.files.records import Recogniser, Record, Source, columns_of
from hopweave_sim.files.text import FileError

_PLAIN_LINES = str.maketrans("│║─═┼┬┴├┤┌┐└┘╪╬↵", "||--++++++++++++")
_RULE = re.compile(r"(?=.*[+|])(?=.*--)[-+|:= ]+")
# What psql prints above each row after \x.
_RECORD_RULE = re.compile(r"\+?-\[ RECORD \d+ \][-+]*")
_HEADER_SEARCH_LINES = 50

_Lines = list[tuple[int, str]]


def ruled_records(path: Path, text: str, recognises: Recogniser) -> Iterator[Record] | None:
    """The rows, or None if this is no such table."""
    source = Source(path, "ruled table", lambda: ".")
    head = _filled_lines(text, _HEADER_SEARCH_LINES)
    if any(_RECORD_RULE.fullmatch(line) for _, line in head):
        return _expanded(source, _filled_lines(text))
    for place, ((_, header), (_, rule)) in enumerate(itertools.pairwise(head)):
        labels = tuple(header.split("|"))
        if _RULE.fullmatch(rule) and recognises(columns_of(labels, is_table=True)):
            return _aligned(source, header, rule, _filled_lines(text)[place + 2 :])
    return None


def _filled_lines(text: str, most: int | None = None) -> _Lines:
    lines = enumerate(text.split("\n"), 1)
    filled = ((n, line.translate(_PLAIN_LINES).rstrip()) for n, line in lines if line.strip())
    return list(itertools.islice(filled, most))


def _aligned(source: Source, header: str, rule: str, lines: _Lines) -> Iterator[Record]:
    columns = columns_of(tuple(header.split("|")), is_table=True)
    bars = [place for place, mark in enumerate(header) if mark == "|"]
    is_continued = False
    for number, line in lines:
        # Rules, row counts and prompts lie between the rows.
        if "|" not in line or line == header or _RULE.fullmatch(line) or ROW_COUNT.fullmatch(line):
            continue
        values = re.split(r"(?<!\\)\|", line)
        if len(values) != len(columns.labels):
            # Nothing is quoted, so only its place tells a column's bar from one in a value.
            if any(line[bar : bar + 1] != "|" for bar in bars):
                cause = f"{len(values)} values, but the header has {len(columns.labels)}"
                raise FileError(source.path, number, cause)
            values = [line[a + 1 : b] for a, b in itertools.pairwise([-1, *bars, len(line)])]
        # psql ends a value with + where it goes on in the next line. Its first line is enough.
        goes_on = "+" in rule and any(value.endswith("+") for value in values)
        if not is_continued:
            kept = [value.removesuffix("+") for value in values] if goes_on else values
            yield Record(source, number, columns, [value.replace("\\|", "|") for value in kept])
        is_continued = goes_on


def _expanded(source: Source, lines: _Lines) -> Iterator[Record]:
    starts = [place for place, (_, line) in enumerate(lines) if _RECORD_RULE.fullmatch(line)]
    for start, end in itertools.pairwise([*starts, len(lines)]):
        is_framed = lines[start][1].startswith("+")
        pairs = [
            (line[1:-1] if is_framed else line).removesuffix("+").partition("|")
            for _, line in lines[start + 1 : end]
            if "|" in line
        ]
        columns = columns_of(tuple(label for label, _, _ in pairs), is_table=True)
        yield Record(source, lines[start][0], columns, [value for _, _, value in pairs])
