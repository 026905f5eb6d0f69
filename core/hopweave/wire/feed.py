"""The radio feed: bursts, and messages framed on a TCP stream. See `feed.proto`."""

import asyncio
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from google.protobuf.message import Message

from hopweave.arrays import Array
from hopweave.phy.frame import BIT_US, HEADER_BURST_BITS, LEAD_BITS
from hopweave.v1 import feed_pb2
from hopweave.wire.soft import Answered, Replicas, SoftAsks, SoftValues
from hopweave.wire.table import MalformedError, Table, column, parse

MAX_FRAME_BYTES = 16 << 20
BURST_BYTES = 15

_Message = TypeVar("_Message", bound=Message)
_FRAGMENT_SHIFT = np.uint64(64 - 48 - LEAD_BITS)


@dataclass(eq=False)
class Bursts(Table):
    start_us: Array = column("<i8")
    frequency_hz: Array = column("<u4")
    bit_count: Array = column("u1")
    rssi_dbm: Array = column("<i2")
    snr_db: Array = column("i1")
    bits: Array = column(f"({BURST_BYTES},)u1")
    soft_bits: Array | None = column(f"({HEADER_BURST_BITS},)i1", optional=True)

    @property
    def end_us(self) -> Array:
        return self.start_us + BIT_US * self.bit_count.astype(np.int64)


def fragment_burst_bits(fragments: Array) -> Array:
    """Fragments, uint64 (bursts,), as rows of `Bursts.bits`."""
    bits = np.zeros((len(fragments), BURST_BYTES), np.uint8)
    bits[:, :8] = (fragments << _FRAGMENT_SHIFT).astype(">u8")[:, None].view(np.uint8)
    return bits


def burst_fragments(bits: Array) -> Array:
    """Rows of `Bursts.bits` as fragments, uint64 (bursts,)."""
    first = np.ascontiguousarray(bits[:, :8]).view(">u8")[:, 0].astype(np.uint64)
    return first >> _FRAGMENT_SHIFT & np.uint64((1 << 48) - 1)


def frame(message: Message) -> bytes:
    data = message.SerializeToString()
    return len(data).to_bytes(4, "little") + data


def bursts_frame(bursts: Bursts | None, clock_us: int, replicas: Replicas | None = None) -> bytes:
    """Without bursts, it is a heartbeat."""
    message = feed_pb2.Bursts(clock_us=clock_us)
    if bursts is not None:
        bursts.write(message)
    if replicas:
        replicas.write(message.replicas)
    return frame(message)


def answer_frame(asks: SoftAsks, values: SoftValues, clock_us: int) -> bytes:
    message = feed_pb2.Bursts(clock_us=clock_us)
    values.write(message.soft)
    Answered(asks.orders.packet).write(message)
    return frame(message)


async def read_frame(reader: asyncio.StreamReader, limit: int = MAX_FRAME_BYTES) -> bytes:
    """Raises IncompleteReadError at the end of the stream."""
    return await reader.readexactly(_frame_size(await reader.readexactly(4), limit))


def split_frames(pending: bytearray) -> list[bytes]:
    """Take the complete frames off the front of what has been received."""
    frames = []
    while len(pending) >= 4 and len(pending) >= (end := 4 + _frame_size(pending[:4])):
        frames.append(bytes(pending[4:end]))
        del pending[:end]
    return frames


def _frame_size(prefix: bytes | bytearray, limit: int = MAX_FRAME_BYTES) -> int:
    size = int.from_bytes(prefix, "little")
    if size > limit:
        raise MalformedError(f"a frame of {size} bytes is over the limit of {limit}")
    return size


async def read_message(
    reader: asyncio.StreamReader, kind: type[_Message], limit: int = MAX_FRAME_BYTES
) -> _Message:
    return parse(kind, await read_frame(reader, limit))
