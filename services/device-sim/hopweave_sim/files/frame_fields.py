"""What names a LoRaWAN uplink, in a log's columns and in the frame itself."""

import base64
import re
from typing import NamedTuple

from hopweave_sim.files.records import Cell

FRAME_OVERHEAD_BYTES = 13
"""MHDR, a frame header with no options, the port and the MIC."""

_DATA_UP = (0x40, 0x80)
_MIC_BYTES = 4


class FrameHeader(NamedTuple):
    dev_addr: int
    frame_counter: int
    """Its low 16 bits."""
    port: int
    """-1 if there is none."""


def header_of(frame: bytes) -> FrameHeader | None:
    """None unless the bytes can be a data uplink."""
    if len(frame) < FRAME_OVERHEAD_BYTES - 1 or frame[0] not in _DATA_UP:
        return None
    port = frame[8 + (frame[5] & 0x0F) : -_MIC_BYTES][:1]
    dev_addr, counter = int.from_bytes(frame[1:5], "little"), int.from_bytes(frame[6:8], "little")
    return FrameHeader(dev_addr, counter, port[0] if port else -1)


def dev_addr_of(cell: Cell | None) -> int:
    """-1 where unknown."""
    if cell is None:
        return -1
    if cell.is_json_number or re.fullmatch(r"-\d+|\d{9,10}", cell.text):
        # Basics Station logs the address as a signed number.
        return cell.integer(-(2**31), 2**32 - 1) % 2**32
    if re.fullmatch("[A-Za-z0-9+/]{6}==", cell.text):
        # ChirpStack 3 writes it as protobuf's JSON writes all bytes.
        return int.from_bytes(base64.b64decode(cell.text))
    digits = re.sub(r"(?i)^'?(?:0x|\\{1,2}x)?|[ :]|(?<=\w)-", "", cell.text)
    if not re.fullmatch("[0-9a-fA-F]{1,8}", digits):
        raise cell.error("is not an address of 8 hex digits")
    return int(digits, 16)
