"""What one MQTT packet holds, and how many of its bytes each kind of content answers for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple

from google.protobuf.message import Message as Protobuf

from hopweave.v1.forwarding_pb2 import Command, Report, Status
from hopweave.wire.forwarding import Fragments, Headers, Orders, Packets, read_releases
from hopweave.wire.packed import pack_fragments, pack_headers
from hopweave.wire.soft import Replicas, SoftValues
from hopweave.wire.table import MalformedError, parse
from hopweave_lab.harness.mqtt_frames import PINGREQ, PINGRESP, PUBACK, PUBLISH, Frame
from hopweave_lab.traffic.decoder import Message


class Kind(StrEnum):
    HEADER = "header"
    ORDER = "order"
    FRAGMENT = "fragment"
    PACKET = "packet"
    """One that a gateway decoded alone."""
    SOFT = "soft"
    """Asks, soft values and undecoded replicas."""
    RELEASE = "release"
    RESYNC = "resync"
    """Asking a gateway to report again, and asking a controller for its orders."""
    CALIBRATION = "calibration"
    """The corrections of gateways' clocks and oscillators."""
    REPAIR = "repair"
    """Hellos, receipts, and the number on each report."""
    STATUS = "status"
    ACKNOWLEDGEMENT = "acknowledgement"
    KEEPALIVE = "keepalive"
    CONNECTION = "connection"
    """CONNECT, SUBSCRIBE, their answers, and DISCONNECT."""
    OTHER = "other"
    """A PUBLISH that is empty or unreadable."""


TRAFFIC = frozenset({Kind.HEADER, Kind.ORDER, Kind.FRAGMENT, Kind.PACKET, Kind.SOFT, Kind.RELEASE})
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
    "asks": (Kind.SOFT, lambda t: Orders.count_rows(t.orders), lambda _: 0),
    "soft": (Kind.SOFT, SoftValues.count_rows, lambda t: len(t.symbols) + len(t.llrs)),
    "answered": (Kind.SOFT, lambda _: 0, lambda _: 0),
    "replicas": (Kind.SOFT, Replicas.count_rows, lambda t: len(t.llrs)),
    "wants_orders": (Kind.RESYNC, int, lambda _: 0),
    "resync": (Kind.RESYNC, int, lambda _: 0),
    "orders_since_ms": (Kind.RESYNC, lambda _: 0, lambda _: 0),
    "correction": (Kind.CALIBRATION, lambda _: 1, lambda _: 0),
    "hello": (Kind.REPAIR, lambda _: 1, lambda _: 0),
    "receipt": (Kind.REPAIR, lambda _: 1, lambda _: 0),
    "sequence": (Kind.REPAIR, lambda _: 0, lambda _: 0),
}
_PACKABLE = frozenset({Kind.HEADER, Kind.ORDER, Kind.FRAGMENT, Kind.PACKET})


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
        if isinstance(body, Report | Command) and (shares := _shares(body)):
            if parse(type(body), payload).packed:
                shares = _as_packed(body, shares, len(payload))
            return Contents(_with_framing(shares, len(payload), size - len(payload)), body)
    return _whole(Kind.OTHER, payload, size)


def _shares(body: Report | Command) -> list[Share]:
    """One for each kind, with its rows as columns."""
    shares: dict[Kind, Share] = {}
    for field, value in body.ListFields():
        if field.name in _FIELDS:
            kind, items, coded_bytes = _FIELDS[field.name]
            size, so_far = type(body)(**{field.name: value}).ByteSize(), shares.get(kind)
            counts = [items(value), coded_bytes(value), size - coded_bytes(value), 0]
            if so_far:
                counts = [a + b for a, b in zip(counts, so_far[1:], strict=True)]
            shares[kind] = Share(kind, *counts)
    return list(shares.values())


def _as_packed(body: Report | Command, shares: list[Share], payload_bytes: int) -> list[Share]:
    """The kinds of row divide the packed bytes by what each would take if packed alone."""
    rows = [share for share in shares if share.kind in _PACKABLE]
    packed = [share for share in shares if share.kind not in _PACKABLE]
    room = payload_bytes - sum(share.protobuf_bytes for share in packed)
    weights = [1] * len(rows)
    if isinstance(body, Report) and len(rows) > 1:
        weights = [len(_packed_alone(body, share.kind)) for share in rows]
    for share, weight in zip(rows, weights, strict=True):
        size = room * weight // max(sum(weights), 1)
        coded_bytes = min(share.coded_bytes, size)
        packed.append(Share(share.kind, share.items, coded_bytes, size - coded_bytes))
    return packed


def _packed_alone(report: Report, kind: Kind) -> bytes:
    if kind is Kind.FRAGMENT:
        return pack_fragments(Fragments.read(report.fragments))
    headers, packets = (report, Report()) if kind is Kind.HEADER else (Report(), report)
    return pack_headers(Headers.read(headers.headers), Packets.read(packets.packets))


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
