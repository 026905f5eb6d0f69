"""The kernel's own count of the segments and bytes of a TCP connection."""

import socket
import struct
import sys
from contextlib import suppress
from typing import Any, NamedTuple

SAMPLE_S = 0.25
"""How often a connection's counts are read."""

_ETHERNET_MSS = 1460
_TCP_IP_BYTES, _TIMESTAMPS_BYTES = 40, 12
# Of Linux's `struct tcp_info`: options, bytes_received, segs_out, segs_in, data_segs_in,
# data_segs_out and bytes_sent. The last came with Linux 4.19.
_TCP_INFO = struct.Struct("=5xB122xQII8xII40xQ")
_HAS_TIMESTAMPS = 1


class Flow(NamedTuple):
    """What went one way."""

    segments: int = 0
    """All of them: with data, bare ACKs, and those that open and close the connection."""
    data_segments: int = 0
    payload_bytes: int = 0
    header_bytes: int = 0
    """Of IPv4 and TCP."""

    @property
    def ip_bytes(self) -> int:
        return self.payload_bytes + self.header_bytes

    def plus(self, other: "Flow") -> "Flow":
        return Flow(*(a + b for a, b in zip(self, other, strict=True)))

    def less(self, other: "Flow") -> "Flow":
        return Flow(*(a - b for a, b in zip(self, other, strict=True)))


class Flows(NamedTuple):
    sent: Flow
    received: Flow


class Segments(NamedTuple):
    """What crossed one gateway's connection since the last such record."""

    time_us: int
    up: Flow
    down: Flow
    tls: bool


def read_flows(connection: Any) -> Flows | None:
    """None if the socket is closed, or this system does not count."""
    if sys.platform != "linux" or connection is None:
        return None
    try:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        options, bytes_in, out, in_, data_in, data_out, bytes_out = _TCP_INFO.unpack(info)
    except (OSError, struct.error):
        return None
    # Sandboxes that only imitate Linux leave the counts at zero.
    if not in_:
        return None
    each = _TCP_IP_BYTES + _TIMESTAMPS_BYTES * (options & _HAS_TIMESTAMPS)
    return Flows(
        Flow(out, data_out, bytes_out, out * each), Flow(in_, data_in, bytes_in, in_ * each)
    )


def limit_segments(unconnected: Any) -> None:
    """Make both ends cut their streams as on Ethernet. Loopback would carry 64 kB at once."""
    with suppress(OSError, AttributeError):
        unconnected.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _ETHERNET_MSS)
