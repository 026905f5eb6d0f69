"""The header of a stereo WAV file, with I on the left. It is read without seeking."""

import struct
from typing import IO

from hopweave.errors import HopweaveError
from hopweave.receiver.iq.description import Description
from hopweave.receiver.iq.formats import SampleFormat

MAGIC_BYTES = 12

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_LARGEST_CHUNK = 1 << 26
# What recorders write while they do not know the length: nothing, or nearly 2 or 4 GiB.
_UNKNOWN_FROM = 0x7FFF0000


def is_wav(magic: bytes) -> bool:
    return magic[:4] in (b"RIFF", b"RF64", b"BW64") and magic[8:12] == b"WAVE"


def read_header(stream: IO[bytes]) -> Description:
    """From after the magic up to the first sample."""
    found = Description()
    while True:
        name, size = struct.unpack("<4sI", _read(stream, 8))
        if name == b"data":
            if found.format is None:
                raise HopweaveError("the WAV file does not say what its samples are")
            return found._replace(size_bytes=size) if 0 < size < _UNKNOWN_FROM else found
        if size > _LARGEST_CHUNK:
            raise HopweaveError("the WAV header is damaged")
        chunk = _read(stream, size + size % 2)
        if name == b"fmt ":
            found = _read_format(chunk).over(found)
        elif name == b"ds64" and size >= 16:
            found = found._replace(size_bytes=struct.unpack_from("<Q", chunk, 8)[0] or None)
        elif name == b"auxi" and size >= 36 and chunk[:1] != b"<":
            # SpectraVue's chunk, which SDRuno and HDSDR write too: two times, then the centre.
            found = found._replace(centre_hz=struct.unpack_from("<I", chunk, 32)[0] or None)


def _read(stream: IO[bytes], size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise HopweaveError("the WAV file ends within its header")
    return data


def _read_format(chunk: bytes) -> Description:
    if len(chunk) < 16:
        raise HopweaveError("the WAV header is damaged")
    code, channels, rate, _, frame_bytes, _ = struct.unpack_from("<HHIIHH", chunk)
    if code == _EXTENSIBLE and len(chunk) >= 26:
        (code,) = struct.unpack_from("<H", chunk, 24)
    if channels != 2:
        raise HopweaveError(f"I and Q need a WAV file of two channels, and this has {channels}")
    bits = 4 * frame_bytes
    kind = {_FLOAT: "f", _INTEGER: "u" if bits == 8 else "i"}.get(code)
    if not (found := SampleFormat.find(f"c{kind}{bits}")):
        raise HopweaveError("the WAV file is compressed: save it with integer or float samples")
    return Description(found, float(rate) or None)
