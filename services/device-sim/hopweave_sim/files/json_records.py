"""Find the records in JSON: in lists, in wrappers, among a log's lines and in a table's cells.

A record keeps what stood around it, under three labels. `line.time` is a time in the text before
it, `owner.` leads to the object that wraps only it, and `outer.` to one that wraps it among others.
"""

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hopweave_sim.files import geojson
from hopweave_sim.files.json_values import (
    DECODER,
    JSON_START,
    Fields,
    JsonObject,
    flatten,
    is_list,
    json_in,
)
from hopweave_sim.files.records import Fit, Recogniser, Record, Source, columns_of, key_of, names
from hopweave_sim.files.text import FileError, quoted

log = logging.getLogger(__name__)

# Where network servers, GeoJSON, Semtech's forwarder and database exports put their lists.
_ENVELOPES = names("result results gateways features uplinks rxpk data items rows records")
_ITEMS_TO_JUDGE_BY = 100
_MAX_WRAPPERS = 4
_MAX_CONTEXT_FIELDS = 100
_USUAL_MESSAGE_CHARACTERS = 1 << 16
_GAP = re.compile(r"(?:[\s\x1e]+|(?://|#).*)*+")
_VALUE_START = re.compile(r"\{|\[\s*+(?:[\[\]{#]|//|null|\Z)")
_MEMBER = re.compile(r'"\w+" ?: ?["\d\[{-]')
_GOES_ON = re.compile(r'\n[ \t]*["{}\]]')
_LINE_TIME = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?"
    r"|^[12]\d{9}(?:\.\d+)?\b"
)


def json_records(path: Path, text: str, recognises: Recogniser) -> Iterator[Record]:
    return _Scanner(Source(path, "JSON", lambda: None), text, recognises).records([])


def json_in_cells(rows: Iterator[Record], recognises: Recogniser) -> Iterator[Record]:
    """A table's rows, with any JSON in their cells spread into columns."""
    for row in rows:
        if "{" not in "".join(row.values):
            yield row
            continue
        cells = list(zip(row.columns.labels, row.values, strict=False))
        fields = [field for label, text in cells for field in flatten(label.strip(), text)]
        fields += [(label, "") for label in row.columns.labels[len(cells) :]]
        columns = columns_of(tuple(label for label, _ in fields), is_table=True)
        plain = [(label, text) for label, text in cells if json_in(text) is None]
        messages: list[Record] = []
        if recognises(columns_of(tuple(label for label, _ in plain), is_table=True)) < Fit.POSITION:
            context = [(f"owner.{label.strip()}", text) for label, text in plain]
            for _, text in cells:
                scanner = _Scanner(row.source, text, recognises, row.line)
                if not messages and scanner.best_fit(text) >= Fit.UPLINK:
                    messages = list(scanner.records(context))
        yield from messages or [replace(row, columns=columns, values=[v for _, v in fields])]


class _Scanner:
    """Steps through the outer lists itself, since `json` does not say where a value began."""

    def __init__(
        self, source: Source, text: str, recognises: Recogniser, only_line: int | None = None
    ) -> None:
        self._source = source
        self._text = text
        self._recognises = recognises
        self._only_line = only_line
        """The file's line, if the text is a single value of the file."""
        self._offset = self._line_end = 0
        self._counted_offset, self._counted_line = 0, 1
        self._damaged_lines: list[int] = []

    def records(self, context: Fields) -> Iterator[Record]:
        path = self._source.path
        try:
            while self._peek():
                if _VALUE_START.match(self._text, self._offset):
                    yield from self._value(context)
                    self._take(",")
                else:
                    yield from self._line_of_text(context)
        except json.JSONDecodeError as error:
            cause = error.msg.removesuffix(" at").removesuffix(" starting").lower()
            if error.pos >= len(self._text.rstrip()):
                cause = "the file ends too soon"
            line = self._only_line or error.lineno
            raise FileError(path, line, f"not valid JSON: {cause}") from None
        except RecursionError:
            raise FileError(path, None, "the JSON is nested too deeply") from None
        if self._damaged_lines:
            log.warning(
                "%s, line %d: damaged JSON, and skipped (lines like this: %d)",
                *(path, self._damaged_lines[0], len(self._damaged_lines)),
            )

    def _line_of_text(self, context: Fields) -> Iterator[Record]:
        """A program's message, an MQTT topic or a title, which may lead up to JSON."""
        text, start, line = self._text, self._offset, self._line()
        if self._line_end <= start:
            self._line_end = (text.find("\n", start) + 1 or len(text) + 1) - 1
        end = self._offset = self._line_end
        # The JSON may be indented, with its first key on the next line.
        found = JSON_START.search(text, start, end + 200)
        opening = min(found.start(), end) if found else end
        words = text[start:opening]
        if _MEMBER.search(words):
            if line > 1 and words.startswith('"'):
                raise json.JSONDecodeError("this is outside any object", text, start)
            self._damaged_lines.append(line)
        elif opening < end:
            if not (decoded := self._decode_within_line(opening)):
                # Threads write into each other's lines, and a capture may stop within one.
                self._damaged_lines.append(line)
                return
            value, after = decoded
            if self.best_fit(value):
                stamp = _LINE_TIME.search(words)
                self._offset = opening
                yield from self._value([*context, ("line.time", stamp[0])] if stamp else context)
            self._offset = after

    def _decode_within_line(self, opening: int) -> tuple[Any, int] | None:
        """The value and its end. None if it is damaged and does not go on in the next line."""
        # An error counts the lines above it, so try a short piece first.
        end = min(self._line_end, opening + _USUAL_MESSAGE_CHARACTERS)
        try:
            value, length = DECODER.raw_decode(self._text[opening:end])
        except json.JSONDecodeError as error:
            goes_on = opening + error.pos >= end and _GOES_ON.match(self._text, end)
            if end < self._line_end or goes_on:
                return DECODER.raw_decode(self._text, opening)
            return None
        return value, opening + length

    def _value(self, context: Fields) -> Iterator[Record]:
        if self._take("["):
            while not self._take("]"):
                yield from self._value(context)
                if not self._take(",") and self._peek() != "]":
                    raise json.JSONDecodeError("expecting ',' or ']'", self._text, self._offset)
            return
        start, line = self._offset, self._line()
        value = self._decode()
        if value is None or value == []:
            return
        if isinstance(value, str) and json_in(value):
            yield from _Scanner(self._source, value, self._recognises, line).records(context)
            return
        if not isinstance(value, JsonObject):
            cause = f"expected an object in braces, found {quoted(str(value))}"
            raise FileError(self._source.path, line, cause)
        geojson.check_coordinate_system(self._source.path, line, value)
        fields = self._fields(value)
        if holders := self._holders(value, self._fit(fields), 0):
            self._check_complete(value)
            self._offset = start
            yield from self._members(holders, _context_within(value, holders, context))
        else:
            labels, values = zip(*fields, *context, strict=True) if fields else ((), ())
            yield Record(self._source, line, columns_of(labels, is_table=False), list(values))

    def _members(self, wanted: dict[str, Fit], context: Fields) -> Iterator[Record]:
        self._take("{")
        while not self._take("}"):
            label = self._decode()
            self._take(":")
            if label not in wanted:
                self._decode()
            elif len(wanted) > 1 and self._peek() == "{" and not label.isdigit():
                yield from self._value([*context, ("outer.key", label)])
            else:
                yield from self._value(context)
            self._take(",")

    def best_fit(self, value: Any, depth: int = 0) -> Fit:
        """The fit of the best record that the value is or holds."""
        if isinstance(value, str):
            value = json_in(value)
        if depth > _MAX_WRAPPERS or not isinstance(value, list):
            return Fit.NONE
        if isinstance(value, JsonObject):
            own = self._fit(self._fields(value))
            return max([own, *self._holders(value, own, depth).values()])
        best = Fit.NONE
        for item in value[:_ITEMS_TO_JUDGE_BY]:
            if isinstance(item, JsonObject) and best < Fit.MESSAGE:
                best = max(best, self.best_fit(item, depth))
        return best

    def _holders(self, value: JsonObject, own: Fit, depth: int) -> dict[str, Fit]:
        """The members that hold the records, if this object only wraps them."""
        if own == Fit.MESSAGE:
            return {}
        holders = {}
        for label, member in value:
            is_usual = is_list(member) and key_of(label) in _ENVELOPES
            # A record can hold a list of things like itself, as an uplink does its receptions.
            if own > Fit.HINT and (not is_usual or (own, label) == (Fit.UPLINK, "gateways")):
                continue
            fit = self.best_fit(member, depth + 1)
            if fit > own or (
                is_usual and fit == own and all(isinstance(i, JsonObject) for i in member)
            ):
                holders[label] = fit
        best = max(holders.values(), default=Fit.NONE)
        return {label: fit for label, fit in holders.items() if fit >= min(best, Fit.POSITION)}

    def _fields(self, value: JsonObject) -> Fields:
        if geojson.is_feature(value):
            return geojson.feature_fields(self._source.path, self._line(), value)
        return list(flatten("", value))

    def _fit(self, fields: Fields) -> Fit:
        return self._recognises(columns_of(tuple(label for label, _ in fields), is_table=False))

    def _check_complete(self, envelope: JsonObject) -> None:
        total, page = envelope.get("totalcount"), envelope.get("result")
        if is_list(page) and re.fullmatch(r"\d{1,9}", str(total)) and int(total) > len(page):
            log.warning("%s: this page lists %d of %s in all", self._source.path, len(page), total)

    def _peek(self) -> str:
        if gap := _GAP.match(self._text, self._offset):
            self._offset = gap.end()
        return self._text[self._offset : self._offset + 1]

    def _take(self, mark: str) -> bool:
        found = self._peek() == mark
        self._offset += found
        return found

    def _decode(self) -> Any:
        self._peek()
        value, self._offset = DECODER.raw_decode(self._text, self._offset)
        return value

    def _line(self) -> int:
        """The line of the offset. Counting goes on from the last call, in either direction."""
        low, high = sorted((self._counted_offset, self._offset))
        lines = self._text.count("\n", low, high)
        self._counted_line += lines if high == self._offset else -lines
        self._counted_offset = self._offset
        return self._only_line or self._counted_line


def _context_within(wrapper: JsonObject, holders: dict[str, Fit], context: Fields) -> Fields:
    """What the records in a wrapper keep of it, and of the wrappers around it."""
    held = [member for label, member in wrapper if label in holders]
    is_sole = len(held) == 1 and (not is_list(held[0]) or len(held[0]) == 1)
    is_sole &= not any(is_list(held[0]) and key_of(label) in _ENVELOPES for label in holders)
    rest = JsonObject((label, member) for label, member in wrapper if label not in holders)
    fields = dict(context) | dict(flatten("owner", rest))
    if not is_sole:
        fields = {re.sub("^owner", "outer", label): text for label, text in fields.items()}
    return list(fields.items())[:_MAX_CONTEXT_FIELDS]
