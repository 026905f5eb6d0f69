"""The one place where a user's file becomes text."""

import codecs
import io
import logging
import lzma
import re
import stat
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from hopweave.errors import HopweaveError

log = logging.getLogger(__name__)

MIB = 1 << 20
MAX_BYTES = 64 * MIB

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_CONTAINERS = {
    b"PK\x03\x04": "a workbook or a zip archive: save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document: save the table as CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"{\\rtf": "rich text: save it as plain text",
}
_DECLARED = re.compile(rb"""<\?xml[^>]{0,80}encoding=["']([\w.-]{1,30})["']""")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,20}[mK]")
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)


class FileError(HopweaveError):
    """What is wrong with a file, and on which line if one is to blame."""

    def __init__(self, path: Path | str, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = path, line, cause

    def __str__(self) -> str:
        where = f"{self.path}, line {self.line}" if self.line else self.path
        return f"{where}: {self.cause}"


def quoted(text: str) -> str:
    """A file's own words for a message: short, on one line, and harmless to a terminal."""
    return repr(text if len(text) <= 48 else text[:45] + "...")


def read_text(path: Path | str, *, max_bytes: int = MAX_BYTES) -> str:
    """The file's text, with no byte-order mark and with every line ending in `\\n`."""
    data = _read_bytes(Path(path), max_bytes)
    if data.startswith(b"PK\x03\x04"):
        data = _unpack_kmz(path, data, max_bytes)
    for signature, advice in _CONTAINERS.items():
        if data.startswith(signature):
            raise FileError(path, None, f"this is {advice}")
    text = _decode(path, data)
    # Files joined with `cat` have marks in the middle, and DOS's `copy` ends one with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(path, line, "this is not a text file: it has a zero byte")
    text = _COLOUR.sub("", text)
    # Text copied from a web page or a chat often keeps its fences.
    return _CODE_FENCE.sub("", text)


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise FileError(path, None, "this is a folder, not a file")
        # Opening a pipe can block for ever, and each service reads the file again.
        if not stat.S_ISREG(status.st_mode):
            raise FileError(path, None, "this is a pipe or a device: save it to a file first")
        if status.st_size <= max_bytes:
            with path.open("rb") as file:
                data = file.read(max_bytes + 1)
            if len(data) <= max_bytes:
                return data
    except OSError as error:
        raise FileError(path, None, error.strerror or str(error)) from None
    except ValueError:
        raise FileError(quoted(str(path)), None, "this is not a possible file name") from None
    raise FileError(path, None, f"the file is larger than the limit of {max_bytes / MIB:g} MiB")


def _unpack_kmz(path: Path | str, data: bytes, max_bytes: int) -> bytes:
    """Google Earth saves a zip archive, whose first KML file is the map. Others stay packed."""
    damage = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)
    # RuntimeError stands for a password, and for an unknown way of packing.
    with suppress(*damage, RuntimeError), zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            if member.filename.lower().endswith(".kml"):
                with archive.open(member) as file:
                    unpacked = file.read(max_bytes + 1)
                if len(unpacked) > max_bytes:
                    limit = f"the limit of {max_bytes / MIB:g} MiB"
                    raise FileError(path, None, f"the KML inside is larger than {limit}")
                return unpacked
    return data


def _decode(path: Path | str, data: bytes) -> str:
    evident = _evident_encoding(data)
    try:
        return data.decode(evident or "UTF-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(evident or "UTF-8", "replace").count("\n") + 1
    if evident:
        raise FileError(path, line, f"the file starts as {evident}, but is damaged or cut short")
    if declared := _DECLARED.match(data):
        with suppress(LookupError, ValueError):
            return data.decode(declared[1].decode())
    # Where most accents are UTF-8, a few lines were pasted in from another editor.
    escaped = data.decode("UTF-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(escaped))
    is_mixed = len(escaped) - len(escaped.encode("ascii", "ignore")) >= 2 * strays
    try:
        text = _STRAY_BYTE.sub(_as_windows_1252, escaped) if is_mixed else data.decode("cp1252")
    except UnicodeDecodeError:
        cause = "this is not text in UTF-8, UTF-16 or Windows-1252: save it as UTF-8"
        raise FileError(path, line, cause) from None
    if "\0" not in text:
        log.warning("%s, line %d: not UTF-8, so it is read as Windows-1252", path, line)
    return text


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode("UTF-8", "surrogateescape").decode("cp1252")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and separators are ASCII, so unmarked UTF-16 has zeros in every other byte.
    head = data[:4096]
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 8 + 4 * min(even_zeros, odd_zeros):
        return "UTF-16-LE" if odd_zeros > even_zeros else "UTF-16-BE"
    return None
