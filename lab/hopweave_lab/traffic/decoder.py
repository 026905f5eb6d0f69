"""The one decoder: which message a topic carries. `events` takes the result apart into rows."""

import re
from typing import NamedTuple

from google.protobuf.message import Message as Protobuf

from hopweave.v1.calibration_pb2 import Calibration
from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.v1.uplink_pb2 import Losses, Replay, Uplinks
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES
from hopweave.wire.table import MalformedError, parse
from hopweave.wire.unpacking import parse_command, parse_report

_TYPES: dict[str, type[Protobuf]] = {
    "gw/+/up": Report,
    "gw/+/down": Command,
    "gw/+/status": Status,
    "orders": Command,
    "uplinks": Uplinks,
    "losses": Losses,
    "replay": Replay,
    "calibration": Calibration,
}
_TOPIC = re.compile(r"(?:.*/v1/)?(?:gw/([0-9a-f]{16})/)?([a-z]+)")


class Message(NamedTuple):
    time_us: int
    """When it was heard, in µs since 1970 UTC."""
    topic: str
    """With or without `<prefix>/v1/`."""
    payload: bytes

    @property
    def gateway(self) -> int | None:
        """The EUI in the topic."""
        found = _TOPIC.fullmatch(self.topic)
        return int(found[1], 16) if found and found[1] else None

    @property
    def carries(self) -> type[Protobuf] | None:
        found = _TOPIC.fullmatch(self.topic)
        return _TYPES.get("gw/+/" * bool(found[1]) + found[2]) if found else None

    def decode(self) -> Protobuf:
        """Raises MalformedError for what a service would drop whole. Packed rows are unpacked."""
        if (kind := self.carries) is None:
            raise MalformedError("the protocol has no such topic")
        if kind not in (Uplinks, Losses, Calibration) and len(self.payload) > MAX_MESSAGE_BYTES:
            raise MalformedError(f"over the limit of {MAX_MESSAGE_BYTES} bytes")
        if kind in (Report, Command):
            return (parse_report if kind is Report else parse_command)(self.payload)
        return parse(kind, self.payload)
