"""A recording of any kind, opened for one pass from its start."""

import logging
import re
import stat
import sys
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import IO, cast

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.receiver.iq import sigmf_meta, wav
from hopweave.receiver.iq.description import Description
from hopweave.receiver.iq.formats import CF32, SampleFormat, likely_format

STANDARD_INPUT = "-"

_BLOCK_SAMPLES = 1 << 17
_OPENING_BYTES = 1 << 16
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc")
_CENTRE = re.compile(r"_(\d{6,10})Hz[_.]")

log = logging.getLogger(__name__)


class Recording:
    def __init__(self, name: str, stream: IO[bytes], opening: bytes, said: Description) -> None:
        if said.sample_rate is None:
            raise HopweaveError("the sample rate is not in the file: give --sample-rate")
        self.name = name
        self.opening = opening + stream.read(_OPENING_BYTES - len(opening))
        """The first bytes of the samples."""
        self.format = said.format or likely_format(self.opening) or CF32
        self.sample_rate = said.sample_rate
        self.centre_hz = said.centre_hz
        self.started = said.started
        self.size_bytes = said.size_bytes
        self.is_file = stream.seekable()
        """As opposed to a pipe, which may have a radio at its other end."""
        self._stream = cast(BufferedReader, stream)

    @property
    def duration_s(self) -> float | None:
        return self.size_bytes and self.size_bytes // self.format.size / self.sample_rate

    def blocks(self) -> Iterator[Array]:
        """From a pipe, a block is whatever has arrived."""
        left = sys.maxsize if self.size_bytes is None else self.size_bytes
        data, held = self.opening[:left], b""
        while data:
            left -= len(data)
            data = held + data
            held = data[len(data) - len(data) % self.format.size :]
            yield self.format.decode(data)
            try:
                data = self._stream.read1(min(_BLOCK_SAMPLES * self.format.size, left))
            except (tarfile.TarError, EOFError):
                break
        if held or (self.size_bytes is not None and left):
            log.warning("%s: the recording is cut short", self.name)


@contextmanager
def open_recording(source: str, given: Description) -> Iterator[Recording]:
    """A raw, WAV or SigMF file, or standard input. What is `given` overrules what the file says."""
    name = "standard input" if source == STANDARD_INPUT else source
    with ExitStack() as stack:
        try:
            stream, said = _open(source, stack)
            opening = stream.read(wav.MAGIC_BYTES)
            if wav.is_wav(opening):
                opening, said = b"", wav.read_header(stream).over(said._replace(size_bytes=None))
            elif source.lower().endswith(".wav") and given.format is None:
                raise HopweaveError("this is not a WAV file: if it is raw, give --format")
            recording = Recording(name, stream, opening, given.over(said))
        except HopweaveError as error:
            raise HopweaveError(f"{name}: {error}") from None
        except (tarfile.TarError, EOFError):
            raise HopweaveError(f"{name}: this is not a whole SigMF archive") from None
        yield recording


def _open(source: str, stack: ExitStack) -> tuple[IO[bytes], Description]:
    if source == STANDARD_INPUT:
        if sys.stdin.isatty():
            raise HopweaveError("it is a terminal: pipe samples into it")
        # A reader of its own, and never closed: a thread may still be waiting on it at exit.
        return open(sys.stdin.fileno(), "rb", closefd=False), Description()
    path = Path(source)
    if source.endswith(sigmf_meta.ARCHIVES) and path.exists():
        return _open_archive(stack.enter_context(tarfile.open(path)))
    stem = re.sub(r"\.sigmf(-meta|-data|-)?$", "", source)
    meta = Path(stem + sigmf_meta.META)
    if source.endswith(sigmf_meta.META) or (
        meta.is_file() and (stem != source or not path.exists())
    ):
        metadata = sigmf_meta.parse_metadata(meta.read_bytes())
        path = Path(stem + sigmf_meta.DATA)
        if metadata.dataset:
            path = meta.with_name(Path(metadata.dataset).name)
        return _skip_header(stack.enter_context(path.open("rb")), path.stat().st_size, metadata)
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        return path.open("rb"), _from_name(path)
    return stack.enter_context(path.open("rb")), _from_name(path)._replace(
        size_bytes=status.st_size
    )


def _open_archive(archive: tarfile.TarFile) -> tuple[IO[bytes], Description]:
    metas, datas = (
        [member for member in archive if member.isfile() and member.name.endswith(suffix)]
        for suffix in (sigmf_meta.META, sigmf_meta.DATA)
    )
    if len(metas) != 1 or len(datas) != 1:
        raise HopweaveError(f"the archive holds {len(datas)} recordings: unpack it with tar")
    meta, data = (cast(IO[bytes], archive.extractfile(found[0])) for found in (metas, datas))
    return _skip_header(data, datas[0].size, sigmf_meta.parse_metadata(meta.read()))


def _skip_header(
    stream: IO[bytes], size_bytes: int, metadata: sigmf_meta.Metadata
) -> tuple[IO[bytes], Description]:
    stream.seek(min(metadata.header_bytes, size_bytes))
    size_bytes = max(size_bytes - metadata.header_bytes - metadata.trailing_bytes, 0)
    return stream, metadata.description._replace(size_bytes=size_bytes)


def _from_name(path: Path) -> Description:
    """Gqrx, SDR# and SDR++ put facts in a file's name, and most tools the format in its ending."""
    if match := _GQRX.search(path.name):
        return Description(CF32, float(match[2]), float(match[1]))
    centre = _CENTRE.search(path.name)
    return Description(SampleFormat.find(path.suffix[1:]), None, centre and float(centre[1]))
