"""What one MQTT packet holds, and how many of its bytes each kind of content answers for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple

from google.protobuf.message import Message as Protobuf

from hopweave.v1.forwarding_pb2 import Command, Status
from hopweave.wire.forwarding import Fragments, Headers, Orders, read_releases
from hopweave.wire.table import MalformedError
from hopweave_lab.harness.mqtt_frames import PINGREQ, PINGRESP, PUBACK, PUBLISH, Frame
from hopweave_lab.traffic.decoder import Message


class Kind(StrEnum):
    HEADER = "header"
    ORDER = "order"
    FRAGMENT = "fragment"
    PACKET = "packet"
    """One that a gateway decoded alone."""
    RELEASE = "release"
    RESYNC = "resync"
    """The flags `Command.resync` and `Report.wants_orders`."""
    STATUS = "status"
    ACKNOWLEDGEMENT = "acknowledgement"
    KEEPALIVE = "keepalive"
    CONNECTION = "connection"
    """CONNECT, SUBSCRIBE, their answers, and DISCONNECT."""
    OTHER = "other"
    """A PUBLISH that is empty or unreadable."""


TRAFFIC = frozenset({Kind.HEADER, Kind.ORDER, Kind.FRAGMENT, Kind.PACKET, Kind.RELEASE})
"""The kinds that radio packets cause. An idle network sends the others too."""


class Share(NamedTuple):
    """One kind's part of an MQTT packet."""

    kind: Kind
    items: int
    coded_bytes: int
    """What came off the air: fragments' bits, header words and decoded payloads."""
    protobuf_bytes: int
    """The rest of its part of the payload: other columns, tags and lengths."""
    mqtt_bytes: int = 0


@dataclass(frozen=True, slots=True)
class Contents:
    shares: tuple[Share, ...]
    """They add up to the packet's size."""
    message: Protobuf | None = None


# For each field of a report or a command: its kind, its items, and its coded bytes.
_FIELDS: dict[str, tuple[Kind, Callable[[Any], int], Callable[[Any], int]]] = {
    "headers": (Kind.HEADER, Headers.count_rows, lambda t: len(t.word)),
    "fragments": (Kind.FRAGMENT, Fragments.count_rows, lambda t: len(t.bits) + len(t.soft_bits)),
    "packets": (
        Kind.PACKET,
        lambda t: Headers.count_rows(t.headers),
        lambda t: len(t.headers.word) + len(t.payloads),
    ),
    "orders": (Kind.ORDER, Orders.count_rows, lambda _: 0),
    "releases": (Kind.RELEASE, lambda r: len(read_releases(Command(releases=r))), lambda _: 0),
    "wants_orders": (Kind.RESYNC, int, lambda _: 0),
    "resync": (Kind.RESYNC, int, lambda _: 0),
}


def contents_of(frame: Frame) -> Contents:
    if frame.packet_type != PUBLISH:
        return _control(frame.packet_type, frame.size)
    return _published(Message(0, frame.topic, frame.payload), frame.size)


@lru_cache(maxsize=256)
def _control(packet_type: int, size: int) -> Contents:
    kinds = {PUBACK: Kind.ACKNOWLEDGEMENT, PINGREQ: Kind.KEEPALIVE, PINGRESP: Kind.KEEPALIVE}
    return _whole(kinds.get(packet_type, Kind.CONNECTION), b"", size)


def _whole(kind: Kind, payload: bytes, size: int, body: Protobuf | None = None) -> Contents:
    return Contents((Share(kind, 1, 0, len(payload), size - len(payload)),), body)


# A broadcast reaches every gateway within moments, and is read only once.
@lru_cache(maxsize=1024)
def _published(message: Message, size: int) -> Contents:
    payload = message.payload
    with suppress(MalformedError):
        if isinstance(body := message.decode(), Status):
            return _whole(Kind.STATUS, payload, size, body)
        if shares := [_share(body, f.name, v) for f, v in body.ListFields() if f.name in _FIELDS]:
            return Contents(_with_framing(shares, len(payload), size - len(payload)), body)
    return _whole(Kind.OTHER, payload, size)


def _share(body: Protobuf, field: str, value: Any) -> Share:
    kind, items, coded_bytes = _FIELDS[field]
    size = type(body)(**{field: value}).ByteSize()
    return Share(kind, items(value), coded_bytes(value), size - coded_bytes(value))


def publish_bytes(topic: str, payload: bytes, *, extra: int) -> int:
    """The size of a PUBLISH. `extra` counts its packet id and its properties."""
    body = 2 + len(topic) + extra + len(payload)
    return 1 + -(-body.bit_length() // 7) + body


def _with_framing(shares: list[Share], payload_bytes: int, mqtt_bytes: int) -> tuple[Share, ...]:
    """Kinds share the MQTT framing by their sizes. The largest takes whatever is left over."""
    *others, largest = sorted(shares, key=lambda share: share.coded_bytes + share.protobuf_bytes)
    framed, payload_left, mqtt_left = [], payload_bytes, mqtt_bytes
    for share in others:
        size = share.coded_bytes + share.protobuf_bytes
        framed.append(share._replace(mqtt_bytes=mqtt_bytes * size // payload_bytes))
        payload_left, mqtt_left = payload_left - size, mqtt_left - framed[-1].mqtt_bytes
    kind, items, coded_bytes, *_ = largest
    return (*framed, Share(kind, items, coded_bytes, payload_left - coded_bytes, mqtt_left))
