"""The rtl_tcp protocol: a greeting, commands of five bytes, and an endless stream of cu8."""

import struct
from enum import IntEnum

SCHEME = "rtl_tcp://"
MAGIC = b"RTL0"
GREETING = MAGIC + struct.pack(">II", 5, 29)
"""The magic, the kind of tuner and its number of gains: here those of an R820T."""
COMMAND = struct.Struct(">BI")


class Code(IntEnum):
    CENTRE_HZ = 1
    SAMPLE_RATE = 2
    MANUAL_GAIN = 3
    GAIN_TENTHS_DB = 4


def tuning(centre_hz: float, sample_rate: float, gain_db: float | None) -> bytes:
    """Without a gain, the server's own setting stands."""
    values = {Code.SAMPLE_RATE: sample_rate, Code.CENTRE_HZ: centre_hz}
    if gain_db is not None:
        values |= {Code.MANUAL_GAIN: 1, Code.GAIN_TENTHS_DB: 10 * gain_db}
    return b"".join(COMMAND.pack(code, round(value)) for code, value in values.items())
