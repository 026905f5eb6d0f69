"""The tables of the forwarding protocol. See `forwarding.proto`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hopweave.arrays import Array, formula, stack
from hopweave.phy import frame, header
from hopweave.phy.origin import MOST_RESIDUAL_HZ, grid_hz, nearest_grid
from hopweave.v1 import forwarding_pb2
from hopweave.wire.table import MalformedError, Table, column

MAX_MESSAGE_BYTES = 256 << 10
MAX_ROWS = 2000
"""Hopweave sends no more headers, fragments, packets or orders in one table."""

LATEST_US = 1 << 52
"""Times stay exact as doubles, which is all that JavaScript has."""

FEATURES = (
    forwarding_pb2.FEATURE_CALIBRATION
    | forwarding_pb2.FEATURE_REPAIR
    | forwarding_pb2.FEATURE_PACKED
)
"""What Hopweave's gateways and controllers support."""

RESYNC = forwarding_pb2.Command(resync=True, features=FEATURES).SerializeToString()

HEARD_BYTES = ((frame.fragment_count(np.arange(256)[:, None], np.arange(4)) + 7) // 8).tolist()
"""By payload length and coding rate."""


@dataclass(eq=False)
class Headers(Table):
    channel_hz: Array = column("<u4")
    word: Array = column("<u4")
    grid_offset: Array = column("i1")
    payload_start_us: Array = column("<i8")
    rssi_dbm: Array = column("<i2")
    snr_db: Array = column("i1")
    residual_hz: Array | None = column("<i2", optional=True)


@dataclass(eq=False)
class Fragments(Table):
    packet: Array = column("<u4")
    fragment: Array = column("u1")
    lag_us: Array = column("<i2")
    rssi_dbm: Array = column("<i2")
    snr_db: Array = column("i1")
    bits: Array = column("(6,)u1")
    soft_bits: Array | None = column("(48,)i1", optional=True)


@dataclass(eq=False)
class Orders(Table):
    packet: Array = column("<u4")
    channel_hz: Array = column("<u4")
    word: Array = column("<u4")
    grid_offset: Array = column("i1")
    payload_start_us: Array = column("<i8")
    residual_hz: Array | None = column("<i2", optional=True)

    @classmethod
    def at(
        cls, packet: Array, channel_hz: Array, word: Array, start_us: Array, origin_hz: Array
    ) -> "Orders":
        grid_offset, residual_hz = nearest_grid(word, channel_hz, origin_hz)
        residual_hz = np.minimum(np.maximum(residual_hz, -MOST_RESIDUAL_HZ), MOST_RESIDUAL_HZ)
        return cls(packet, channel_hz, word, grid_offset, start_us, residual_hz)


@dataclass(eq=False)
class Packets:
    """Packets that a gateway decoded alone."""

    headers: Headers
    payloads: list[bytes]
    heard: list[bytes]

    def __len__(self) -> int:
        return len(self.payloads)

    def __getitem__(self, rows: slice | Array) -> "Packets":
        picked = np.arange(len(self))[rows].tolist()
        payloads, heard = [self.payloads[i] for i in picked], [self.heard[i] for i in picked]
        return Packets(self.headers[rows], payloads, heard)

    @classmethod
    def concatenate(cls, parts: Sequence["Packets"]) -> "Packets":
        return cls(
            Headers.concatenate([part.headers for part in parts]),
            [payload for part in parts for payload in part.payloads],
            [heard for part in parts for heard in part.heard],
        )

    @classmethod
    def count_rows(cls, message: Any) -> int:
        """Raises MalformedError unless it has the bytes that its headers announce."""
        rows, words = Headers.count_rows(message.headers), message.headers.word
        lengths, rates = words[3::4], words[2::4]
        heard = sum(HEARD_BYTES[n][bits >> 3 & 3] for n, bits in zip(lengths, rates, strict=True))
        if (len(message.payloads), len(message.heard)) != (sum(lengths), heard):
            raise MalformedError("Packets does not have the bytes that its headers announce")
        return rows

    @classmethod
    def read(cls, message: Any) -> "Packets":
        return cls.read_many([message], [cls.count_rows(message)])

    @classmethod
    def read_many(cls, messages: Sequence[Any], rows: Sequence[int]) -> "Packets":
        headers = Headers.read_many([message.headers for message in messages], rows)
        heard_bytes = (header.fragment_counts(headers.word) + 7) // 8
        return cls(
            headers,
            _split(b"".join(message.payloads for message in messages), headers.word >> 24),
            _split(b"".join(message.heard for message in messages), heard_bytes),
        )

    def write(self, message: forwarding_pb2.Packets) -> None:
        self.headers.write(message.headers)
        message.payloads = b"".join(self.payloads)
        message.heard = b"".join(self.heard)


def _split(data: bytes, sizes: Array) -> list[bytes]:
    ends = sizes.cumsum().tolist()
    return [data[end - size : end] for end, size in zip(ends, sizes.tolist(), strict=True)]


def is_possible(packets: Headers | Orders) -> Array:
    place = packets.channel_hz, packets.word, packets.grid_offset, packets.payload_start_us
    return np.asarray(could_be_sent(*place))


@formula
def could_be_sent(channel_hz: Any, word: Any, grid_offset: Any, start_us: Any) -> Any:
    in_time = (start_us > 0) & (start_us < LATEST_US)
    return header.is_possible(word, grid_offset) & (channel_hz > 0) & in_time


def places(packets: Headers | Orders, *further: Array) -> Array:
    """For a kernel: the channels, words, grid offsets, starts and residuals, and further rows."""
    place = packets.channel_hz, packets.word, packets.grid_offset, packets.payload_start_us
    given_hz = packets.residual_hz
    return stack(*place, np.zeros(len(packets)) if given_hz is None else given_hz, *further)


def origins_hz(packets: Headers | Orders) -> Array:
    on_grid_hz: Array = grid_hz(packets.channel_hz, packets.grid_offset)
    return on_grid_hz if packets.residual_hz is None else on_grid_hz + packets.residual_hz


def end_us(packets: Headers | Orders) -> Array:
    """When each packet's last fragment ends."""
    return np.asarray(packets.payload_start_us + header.payload_durations_us(packets.word))


def read_releases(command: forwarding_pb2.Command) -> Array:
    if len(command.releases) % 4:
        raise MalformedError("Command.releases is not a column of uint32")
    return np.frombuffer(command.releases, "<u4")
