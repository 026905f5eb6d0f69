"""A log's payloads and sizes, and whether they are the whole frame's or the application's."""

import base64
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from hopweave_sim.files.choices import PayloadKind, how_to_choose
from hopweave_sim.files.frame_fields import FRAME_OVERHEAD_BYTES, dev_addr_of, header_of
from hopweave_sim.files.logs.guess import OLD_SIZE
from hopweave_sim.files.logs.layout import Entry
from hopweave_sim.files.records import Cell
from hopweave_sim.files.text import FileError

log = logging.getLogger(__name__)

# PostgreSQL writes bytes as \x and hex, and its COPY doubles the backslash.
_POSTGRES = re.compile(r"\\{1,2}x")
_HEX = re.compile(r"(?:0[xX])?(?P<digits>[0-9a-fA-F]+(?:[ :-][0-9a-fA-F]+)*)")
_MAX_OPTIONS_BYTES = 15
_CHOOSE = how_to_choose("traffic.payload_is", "frame", "application")


class Content(NamedTuple):
    frame: bytes | None = None
    """What the radio carried, where the log has all of it."""
    size: int = 0
    """The frame's length, 0 where unknown."""
    cell: Cell | None = None
    """Where the length came from."""
    is_application: bool = False


def read_contents(entries: Sequence[Entry], chosen: PayloadKind | None) -> list[Content]:
    payloads = _decode_columns(entries)
    sizes = _read_sizes(entries)
    unsure: dict[str, list[tuple[Entry, Cell, bytes]]] = defaultdict(list)
    unsure_sizes = []
    for entry, payload, size in zip(entries, payloads, sizes, strict=True):
        if payload and payload[0].key in entry.layout.payload:
            unsure[payload[0].key].append((entry, *payload))
        elif size and not payload and not entry.record.cell(entry.layout.frame_size):
            unsure_sizes.append((entry, size))
    kinds = {key: chosen or _kind_of_payloads(rows) for key, rows in unsure.items()}
    # A size beside a payload column is of that payload.
    size_kind = chosen or next(iter(kinds.values()), None) or _kind_of_sizes(unsure_sizes)
    return [
        _content(entry, payload, size, kinds, size_kind)
        for entry, payload, size in zip(entries, payloads, sizes, strict=True)
    ]


def _content(
    entry: Entry,
    payload: tuple[Cell, bytes] | None,
    either: Cell | None,
    kinds: dict[str, PayloadKind],
    size_kind: PayloadKind,
) -> Content:
    record, layout = entry
    if payload:
        cell, data = payload
        if cell.key in layout.frame or kinds.get(cell.key) == "frame":
            return Content(data, len(data), cell)
    if stated := record.cell(layout.frame_size):
        return Content(None, _size(stated), stated)
    overhead = FRAME_OVERHEAD_BYTES + _options_bytes(entry)
    if payload:
        return Content(None, len(data) + overhead, cell, True)
    if either and size_kind == "frame":
        return Content(None, _size(either), either)
    if stated := record.cell(layout.application_size) or either:
        return Content(None, _size(stated) + overhead, stated, True)
    if overhead > FRAME_OVERHEAD_BYTES and layout.program and not record.columns.is_table:
        # MAC commands alone need no port.
        return Content(None, overhead - 1, record.cell((*layout.options, *layout.options_size)))
    return Content()


def _read_sizes(entries: Sequence[Entry]) -> list[Cell | None]:
    """A column such as `bytes` is of something else if any of its values is no frame's size."""
    cells = [record.cell(layout.size) for record, layout in entries]
    foreign = set()
    for cell in cells:
        if cell and cell.key not in OLD_SIZE and cell.key not in foreign:
            try:
                _size(cell)
            except FileError as error:
                log.warning("%s, so the column is not used", error)
                foreign.add(cell.key)
    return [None if cell and cell.key in foreign else cell for cell in cells]


def _size(cell: Cell) -> int:
    return cell.integer(0, 255, unit="B|bytes")


def _options_bytes(entry: Entry) -> int:
    record, layout = entry
    if size := record.cell(layout.options_size):
        return size.integer(0, _MAX_OPTIONS_BYTES)
    options = record.cell(layout.options)
    if options and (layout.is_base64 or re.fullmatch("(?:[0-9a-fA-F]{2})+", options.text)):
        return len(_decode(options, is_hex=not layout.is_base64))
    return 0


def _port(entry: Entry) -> int | None:
    """LoRaWAN's port. A column of that name may also be a UDP port."""
    cell = entry.record.cell(entry.layout.port)
    match = cell and re.fullmatch(r"([0-9]{1,3})(?:[.,]0+)?", cell.text)
    return int(match[1]) if match and int(match[1]) < 256 else None


def _kind_of_payloads(rows: list[tuple[Entry, Cell, bytes]]) -> PayloadKind:
    """A frame holds its own address and port, so the row's other values can bear it out."""
    frames = stated = shorter = 0
    for entry, _, data in rows:
        record, layout = entry
        dev_addr, port, header = (
            dev_addr_of(record.cell(layout.dev_addr)),
            _port(entry),
            header_of(data),
        )
        if dev_addr >= 0 or port is not None:
            stated += 1
            frames += bool(header and (header.dev_addr == dev_addr or header.port == port))
        size = record.cell((*layout.frame_size, *layout.size))
        shorter += bool(size and size.text == str(len(data) + FRAME_OVERHEAD_BYTES))
    if 2 * frames > stated:
        return "frame"
    if 2 * shorter > len(rows) or any(_port(entry) is not None for entry, _, _ in rows):
        return "application"
    if stated:
        doubt = "does not hold the row's address, but is taken as the whole frame"
        log.warning("%s", rows[0][1].error(f"{doubt}: to be sure, {_CHOOSE}"))
    return "frame"


def _kind_of_sizes(rows: list[tuple[Entry, Cell]]) -> PayloadKind:
    beside_port = [cell for entry, cell in rows if _port(entry) is not None]
    if not beside_port or beside_port[0].key == OLD_SIZE[0]:
        return "frame"
    if any(0 < _size(cell) < FRAME_OVERHEAD_BYTES - 1 for cell in beside_port):
        return "application"
    first = beside_port[0]
    doubt = f"could be the size of the frame, or of the application's payload: {_CHOOSE}"
    if first.key not in OLD_SIZE:
        raise first.error(doubt)
    log.warning("%s. It is taken as the frame's", first.error(doubt))
    return "frame"


def _decode_columns(entries: Sequence[Entry]) -> list[tuple[Cell, bytes] | None]:
    """Hex is valid Base64 too, so each column as a whole decides which it is."""
    cells = [record.cell(layout.content) for record, layout in entries]
    hex_lead: dict[str, int] = defaultdict(int)
    for cell in filter(None, cells):
        if not (match := _HEX.fullmatch(cell.text.removeprefix("'"))):
            hex_lead[cell.key] -= 1
        elif match["digits"] in (match["digits"].lower(), match["digits"].upper()):
            hex_lead[cell.key] += 1

    def is_hex(cell: Cell, entry: Entry) -> bool:
        is_base64 = cell.key.endswith("64") or entry.layout.is_base64
        return cell.key.endswith("hex") or (hex_lead[cell.key] >= 0 and not is_base64)

    return [
        (cell, data) if cell and (data := _decode(cell, is_hex(cell, entry))) else None
        for cell, entry in zip(cells, entries, strict=True)
    ]


def _decode(cell: Cell, is_hex: bool) -> bytes:
    text = cell.text.removeprefix("'")
    if prefix := _POSTGRES.match(text):
        text, is_hex = text[prefix.end() :], True
    if is_hex:
        match = _HEX.fullmatch(text)
        try:
            return bytes.fromhex(re.sub("[:-]", " ", match["digits"] if match else text))
        except ValueError:
            raise cell.error(
                "is not whole bytes in hex (name a Base64 column payload_base64)"
            ) from None
    # PostgreSQL breaks Base64 into lines.
    text = text.replace("\n", "")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), altchars=b"-_", validate=True)
    except ValueError:
        raise cell.error("is neither hex nor Base64") from None
