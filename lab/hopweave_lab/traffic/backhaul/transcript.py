"""Every header, order and fragment that crossed the backhaul, with its time and gateway."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from google.protobuf.message import Message

from hopweave.arrays import Array
from hopweave.wire.forwarding import Fragments, Headers, Orders
from hopweave.wire.table import Table
from hopweave_lab.harness.mqtt_frames import Frame
from hopweave_lab.traffic.backhaul.shares import Contents, Kind

_Rows = TypeVar("_Rows", bound=Table)
_MESSAGES_PER_PART = 4096


@dataclass(frozen=True)
class Crossings(Generic[_Rows]):
    """In order of time: when each row left its gateway, or reached it."""

    rows: _Rows
    time_us: Array
    gateway: Array


class _Log(Generic[_Rows]):
    def __init__(self, table: type[_Rows]) -> None:
        self._table = table
        self._parts: list[_Rows] = []
        self._messages: list[Message] = []
        self._counts: list[int] = []
        self._times_us: list[int] = []
        self._gateways: list[int] = []

    def add(self, frame: Frame, message: Message, rows: int) -> None:
        self._messages.append(message)
        self._counts.append(rows)
        self._times_us.append(frame.time_us)
        self._gateways.append(frame.gateway)
        # A parsed message takes far more memory than its rows.
        if len(self._messages) == _MESSAGES_PER_PART:
            self._read()

    def crossings(self) -> Crossings[_Rows]:
        self._read()
        time_us = np.array(self._times_us, np.int64).repeat(self._counts)
        gateway = np.array(self._gateways, np.uint64).repeat(self._counts)
        order = time_us.argsort(kind="stable")
        rows = self._table.concatenate(self._parts)
        return Crossings(rows[order], time_us[order], gateway[order])

    def _read(self) -> None:
        if count := len(self._messages):
            self._parts.append(self._table.read_many(self._messages, self._counts[-count:]))
            self._messages.clear()


class Transcript:
    def __init__(self) -> None:
        self.headers, self.orders, self.fragments = _Log(Headers), _Log(Orders), _Log(Fragments)

    def add(self, frame: Frame, contents: Contents) -> None:
        for share in contents.shares:
            if share.kind in (Kind.HEADER, Kind.ORDER, Kind.FRAGMENT):
                field = f"{share.kind}s"
                getattr(self, field).add(frame, getattr(contents.message, field), share.items)
