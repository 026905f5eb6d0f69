"""One controller's dealings with one partition of the state: the keys that share a hash tag."""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from importlib import resources
from typing import Any, NamedTuple

FORMAT_VERSION = 2
SCRIPT = (resources.files(__package__) / "lua/commit.lua").read_text()
KEYS = ("state", "reports", "packets", "uplinks", "unconfirmed", "calibration", "receipts")
START = b"0-0"

_NUMBERS = struct.Struct("<qqIIIBqqII")


class Standing(IntEnum):
    INTACT = 0
    FENCED = 1
    """Its lease ran out, so what it decided was not stored."""
    LOST = 2
    """Redis has lost some of what it had stored."""


class Chores(IntEnum):
    NONE = 0
    USUAL = 1
    """Take or give up shards, take on the uplinks of dead controllers, and trim the logs."""
    LEAVE = 2


class UplinkBatch(NamedTuple):
    token: bytes
    """Its first hex digit is the partition. It is empty if the batch needs no confirmation."""
    message: bytes


class Needs(NamedTuple):
    """From when this controller needs the logs, by Redis's clock."""

    reports_ms: int = 0
    packets_ms: int = 0
    open_packets: int = 0
    """How many it has open, for every controller's metrics."""


@dataclass
class Writes:
    reports: bytes = b""
    packets: bytes = b""
    calibration: bytes = b""
    receipts: bytes = b""
    batches: list[UplinkBatch] = field(default_factory=list)
    confirmed: list[bytes] = field(default_factory=list)


class Reply(NamedTuple):
    now_ms: int
    birth: bytes
    standing: int
    held: int
    others: list[bytes] | None
    reports: list[tuple[bytes, bytes]]
    cursor: bytes
    caught_up: int
    adopted: list[tuple[bytes, bytes]]
    unconfirmed: int
    open_elsewhere: int
    calibrated: bytes
    calibration: bytes


class Partition:
    def __init__(self, namespace: str, number: int, shards: int) -> None:
        """`shards`, here and below, is a mask with one bit for each."""
        self.keys = {name: f"{namespace}:v{FORMAT_VERSION}:{{{number}}}:{name}" for name in KEYS}
        self._encoded_keys = [key.encode() for key in self.keys.values()]
        self.shards, self.held, self.unconfirmed = shards, 0, 0
        self.writes = Writes()
        self.cursor = b""
        """The last entry of the reports that was read, or empty if they are not being read."""
        self.caught_up = False
        self.call: list[Any] | None = None
        """The script's arguments, until it has answered. To repeat them does no harm."""
        self._serial, self._birth, self._calibrated = 1, b"", b""

    @property
    def has_news(self) -> bool:
        """Confirmations alone can wait for the next call."""
        writes = self.writes
        return bool(writes.reports or writes.packets or writes.batches or writes.calibration)

    def prepare(
        self, me: str, writer: str, now_ms: int, wanted: int, chores: Chores, needs: Needs
    ) -> None:
        """`now_ms` is 0 for Redis's own clock."""
        writes, shards = self.writes, (self.held, wanted & self.shards, self.shards)
        self.call = [
            *self._encoded_keys,
            *(me, writer, self.cursor, self._birth, self._calibrated),
            *(writes.reports, writes.packets, writes.calibration, writes.receipts),
            _NUMBERS.pack(now_ms, self._serial, *shards, chores, *needs, len(writes.batches)),
            *(part for batch in writes.batches for part in batch),
            *writes.confirmed,
        ]

    def answered(self, reply: Reply) -> Writes:
        """Returns what was written."""
        written, self.writes, self.call = self.writes, Writes(), None
        self._serial, self._birth, self._calibrated = (
            self._serial + 1,
            reply.birth,
            reply.calibrated,
        )
        self.held, self.unconfirmed = reply.held, reply.unconfirmed
        self.cursor, self.caught_up = reply.cursor, bool(reply.caught_up)
        return written
