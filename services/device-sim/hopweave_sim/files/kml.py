"""KML, as Google Earth, Google My Maps and GIS programs write it: a record for each placemark."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from hopweave_sim.files.records import Record, Source, columns_of, key_of
from hopweave_sim.files.text import FileError, quoted

_START = re.compile(
    r"(?:(?![ \t]*<).{0,200}\n|[ \t]*\n){0,10}[ \t\xa0]*"
    r"(?=<(?:\?xml|!DOCTYPE|!--|(?:\w+:)?(?:kml|Document|Folder|Placemark)\b))"
)
_EUI_IN_TEXT = re.compile(r"(?i)\beui\b(?:<[^<>]{0,40}>|\W){0,12}((?:[0-9a-f]{2}[-: ]?){8})(?!\w)")


def kml_start(text: str) -> int | None:
    """Where the XML begins, below any title. None if the text is not XML."""
    match = _START.match(text)
    # A table's quoted cell can hold XML, but then a quote is open above it.
    return match.end() if match and match[0].count('"') % 2 == 0 else None


def kml_records(path: Path, text: str, start: int) -> Iterator[Record]:
    reader = _Reader(Source(path, "KML", lambda: "."), text.count("\n", 0, start))
    reader.parse(text[start:])
    if not reader.records:
        hint = "it only links to a map: export the map's own data" if reader.has_link else ""
        raise FileError(path, None, f"no placemarks: {hint or 'the only XML that is read is KML'}")
    return iter(reader.records)


class _Reader:
    """Expat is used directly because it gives line numbers, and lets entities be refused."""

    def __init__(self, source: Source, lines_above: int) -> None:
        self.records: list[Record] = []
        self.has_link = False
        self._source, self._lines_above = source, lines_above
        self._parser = expat.ParserCreate()
        self._open: list[tuple[str, str]] = []
        """Each open element's tag, and its attribute `name`."""
        self._text: list[str] = []
        self._fields: dict[str, str] = {}
        self._points: list[tuple[str, str]] = []
        self._placemark_line = 0

    def parse(self, text: str) -> None:
        parser = self._parser
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        parser.EntityDeclHandler = self._refuse_entity
        try:
            parser.Parse(text.encode(errors="replace").decode(), True)
        except expat.ExpatError as error:
            cause = f"not valid XML: {expat.ErrorString(error.code)}"
            raise FileError(self._source.path, error.lineno + self._lines_above, cause) from None

    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._lines_above

    def _refuse_entity(self, *_: object) -> None:
        # Entities can grow a small file without limit, or pull in other files.
        raise FileError(self._source.path, self._line(), "XML entities are not read: remove them")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        # Namespaces are ignored: they vary with the version, and real files forget to declare them.
        tag = tag.rpartition(":")[2]
        self._open.append((tag, attributes.get("name", "")))
        self._text.clear()
        self.has_link |= tag == "NetworkLink"
        if tag == "Placemark":
            self._fields, self._points, self._placemark_line = {}, [], self._line()

    def _end(self, _: str) -> None:
        tag, name = self._open.pop()
        parent, parent_name = self._open[-1] if self._open else ("", "")
        text = "".join(self._text).strip()
        self._text.clear()
        if tag == "Placemark":
            self._add_placemark()
        elif not text:
            return
        elif (parent, tag) == ("Point", "coordinates"):
            self._points.append(self._point(text))
        elif parent == "Placemark" and tag in ("name", "description"):
            self._fields[tag] = text
        elif tag == "SimpleData" or (parent, tag) == ("Data", "value"):
            self._fields.setdefault(key_of(name or parent_name), text)

    def _point(self, text: str) -> tuple[str, str]:
        numbers = [number.strip() for number in text.split(",")]
        if len(numbers) not in (2, 3) or any(len(number.split()) != 1 for number in numbers):
            cause = f"a point's coordinates must be longitude,latitude, not {quoted(text)}"
            raise FileError(self._source.path, self._line(), cause)
        return numbers[0], numbers[1]

    def _add_placemark(self) -> None:
        fields = self._fields
        if match := _EUI_IN_TEXT.search(fields.get("description", "")):
            fields.setdefault("eui", match[1])
        columns = columns_of((*fields, "geometry.longitude", "geometry.latitude"), is_table=False)
        # A path or an area has no point, and so counts as a gateway with no position.
        for point in self._points or [("", "")]:
            values = [*fields.values(), *point]
            self.records.append(Record(self._source, self._placemark_line, columns, values))
