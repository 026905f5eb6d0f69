"""Tell a file's syntax by what it holds, since its name often misleads."""

import re
from collections.abc import Iterator
from pathlib import Path

from hopweave_sim.files.delimited import (
    delimited_records,
    find_header,
    header_above_json,
    no_header,
)
from hopweave_sim.files.json_records import json_in_cells, json_records
from hopweave_sim.files.json_values import JSON_START
from hopweave_sim.files.kml import kml_records, kml_start
from hopweave_sim.files.records import Recogniser, Record
from hopweave_sim.files.ruled import ruled_records
from hopweave_sim.files.text import read_text

# A title such as "[Export]" has a bracket too, so look at what follows it.
_JSON_LINE = re.compile(r"""^[ \t\xa0\x1e]*(?:\{\s*["'}/]|\[\s*[\[\]{]|[\[{] *$)""", re.MULTILINE)
_MAX_TITLE_LINES = 5


def read_records(path: Path, recognises: Recogniser, expected: str) -> Iterator[Record]:
    """A file's records. `expected` says in words which columns `recognises` looks for."""
    text = read_text(path)
    if (start := kml_start(text)) is not None:
        return kml_records(path, text, start)
    if _starts_as_json(text):
        return json_records(path, text, recognises)
    if (rows := ruled_records(path, text, recognises)) is not None:
        return json_in_cells(rows, recognises)
    header = find_header(text, recognises) or header_above_json(text)
    # JSON below a header is in a table's cells. Anywhere else, it is among a log's lines.
    if (found := JSON_START.search(text)) and (
        header is None or header.width < 2 or header.line > text.count("\n", 0, found.start())
    ):
        return json_records(path, text, recognises)
    if header is None:
        raise no_header(path, text, expected)
    return json_in_cells(delimited_records(path, text, header), recognises)


def _starts_as_json(text: str) -> bool:
    if not (match := _JSON_LINE.search(text)):
        return False
    above = [line for line in text[: match.start()].split("\n") if line.strip()]
    # A table's quoted cell can hold JSON, but then a quote is open above it.
    return len(above) <= _MAX_TITLE_LINES and not any(line.count('"') % 2 for line in above)
