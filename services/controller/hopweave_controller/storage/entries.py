"""The bytes of the entries in Redis's logs, version 2. Everything is little-endian."""

import struct
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from hopweave.pooling.calibrator import MATCH
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import Fragments, Headers, Packets
from hopweave_controller import soft_reports
from hopweave_controller.batch import Batch, Greeting, Reported
from hopweave_controller.packet import Packet

_SIZES = struct.Struct("<8I")
_PACKET = struct.Struct("<IIIqqqqqQBHII")
"""`Packet`'s fields up to `settles_ms`, its digest, its state and the sizes of what follows."""


def write_batch(batch: Batch) -> bytes:
    """The sizes of eight parts, and then the parts: a `Report`, and columns of uint64.

    Any soft reports follow them.
    """
    report = Report()
    for name in ("packets", "headers", "fragments"):
        if len(reported := getattr(batch, name)):
            reported.rows.write(getattr(report, name))
    parts = [
        report.SerializeToString(),
        *(rows.gateways.tobytes() for rows in (batch.packets, batch.headers, batch.fragments)),
        *map(_write_rows, (batch.wanting_orders.items(), batch.greetings, batch.sequences)),
        batch.matches.tobytes(),
    ]
    return b"".join([_SIZES.pack(*map(len, parts)), *parts, soft_reports.write_entries(batch.soft)])


def read_batch(data: bytes) -> Batch:
    parts, at = [], _SIZES.size
    for size in _SIZES.unpack_from(data):
        parts.append(data[at : (at := at + size)])
    report, batch = Report.FromString(parts[0]), Batch(matches=np.frombuffer(parts[7], MATCH))
    if parts[1]:
        batch.packets = Reported(Packets.read(report.packets), np.frombuffer(parts[1], "<u8"))
    if parts[2]:
        batch.headers = Reported(Headers.read(report.headers), np.frombuffer(parts[2], "<u8"))
    if parts[3]:
        batch.fragments = Reported(Fragments.read(report.fragments), np.frombuffer(parts[3], "<u8"))
    batch.wanting_orders = dict(struct.iter_unpack("<2Q", parts[4]))
    batch.greetings = list(map(Greeting._make, struct.iter_unpack("<4Q", parts[5])))
    batch.sequences = list(struct.iter_unpack("<2Q", parts[6]))
    batch.soft = soft_reports.read_entries(data[at:])
    return batch


def write_packets(packets: Iterable[Packet]) -> bytes:
    parts: list[bytes] = []
    pack = _PACKET.pack
    for p in packets:
        sightings, records, soft_bits = p.sightings, p.records, p.soft_bits
        head = pack(
            p.number, p.channel_hz, p.word, p.start_us, p.origin_hz, p.reported_origin_hz,
            p.opened_ms, p.settles_ms, p.digest, p.state,
            len(sightings), len(records), len(soft_bits),
        )  # fmt: skip
        parts += head, sightings, records, soft_bits
    return b"".join(parts)


def read_packets(data: bytes) -> Iterator[Packet]:
    at = 0
    while at < len(data):
        *place, digest, state, sightings, records, soft_bits = _PACKET.unpack_from(data, at)
        at += _PACKET.size
        parts = [data[at : (at := at + size)] for size in (sightings, records, soft_bits)]
        yield Packet(*place, *parts, state, digest)  # type: ignore[call-arg]


def _write_rows(rows: Iterable[tuple[int, ...]]) -> bytes:
    values = list(chain.from_iterable(rows))
    return struct.pack(f"<{len(values)}Q", *values)
