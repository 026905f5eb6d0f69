"""The soft part of gateways' reports, checked. Few reports have one, so they are not joined."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from hopweave.arrays import Array
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import LATEST_US, Headers
from hopweave.wire.soft import Answered, Replicas, SoftValues
from hopweave.wire.table import MalformedError
from hopweave_controller.allowance import Allowances
from hopweave_controller.identity import SHARD_SHIFT, shards_of

_ENTRY = struct.Struct("<QI")
_NO_VALUES, _NO_ANSWERS = SoftValues.empty(), Answered.empty()
_NO_REPLICAS, _NO_HEADERS = Replicas.empty(), Headers.empty()


@dataclass
class SoftReport:
    gateway: int
    values: SoftValues = field(default_factory=lambda: _NO_VALUES)
    answered: Answered = field(default_factory=lambda: _NO_ANSWERS)
    replicas: Replicas = field(default_factory=lambda: _NO_REPLICAS)
    headers: Headers = field(default_factory=lambda: _NO_HEADERS)
    """No gateway sends these. A controller has decoded them, and this gateway had a part in it."""

    def __bool__(self) -> bool:
        return any(map(len, (self.values, self.answered, self.replicas, self.headers)))

    def of_shards(self, wanted: Array) -> "SoftReport":
        """Replicas go with shard 0, whose owner pools them."""
        return SoftReport(
            self.gateway,
            self.values[wanted[self.values.packet >> SHARD_SHIFT]],
            self.answered[wanted[self.answered.answered >> SHARD_SHIFT]],
            self.replicas if wanted[0] else _NO_REPLICAS,
            self.headers[wanted[shards_of(self.headers.word)]],
        )


def read_soft(
    gateway: int, name: str, report: Report, limits: Allowances, now_us: int
) -> SoftReport:
    """One field of a report, as far as it is sound and within the gateway's limits."""
    soft = SoftReport(gateway)
    try:
        if name == "replicas":
            replicas = Replicas.read(report.replicas)
            timely = (replicas.start_us > 0) & (replicas.start_us < LATEST_US)
            drop("impossible_header", int(np.count_nonzero(~timely)))
            soft.replicas = replicas[timely][
                : limits.replicas.grant(gateway, len(replicas), now_us)
            ]
            drop("replica_limit", int(timely.sum()) - len(soft.replicas))
        elif name == "soft":
            values = SoftValues.read(report.soft)
            soft.values = values[: limits.fragments.grant(gateway, len(values), now_us)]
            drop("fragment_limit", len(values) - len(soft.values))
        else:
            soft.answered = Answered.read(report)
    except MalformedError as error:
        drop("malformed_table", detail=f"{error}, from {gateway:016x}")
    return soft


def write_entries(reports: Iterable[SoftReport]) -> bytes:
    """Each is an EUI, a size and a `Report`."""
    parts: list[bytes] = []
    for soft in reports:
        report = Report()
        soft.values.write(report.soft)
        soft.answered.write(report)
        soft.replicas.write(report.replicas)
        soft.headers.write(report.headers)
        parts += _ENTRY.pack(soft.gateway, report.ByteSize()), report.SerializeToString()
    return b"".join(parts)


def read_entries(data: bytes) -> list[SoftReport]:
    reports, at = [], 0
    while at < len(data):
        gateway, size = _ENTRY.unpack_from(data, at)
        report = Report.FromString(data[at + _ENTRY.size : (at := at + _ENTRY.size + size)])
        tables = SoftValues.read(report.soft), Answered.read(report), Replicas.read(report.replicas)
        reports.append(SoftReport(gateway, *tables, Headers.read(report.headers)))
    return reports
