"""The backhaul's bytes with their IP and TCP headers."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from hopweave_lab.harness.tcp_counts import Flow, Segments

IP_METHOD = (
    "Measured: the kernel's count of the segments that the gateways and the broker sent each "
    "other, bare ACKs included, each with its IPv4 and TCP headers. No link layer or loss."
)
TCP_IP_METHOD = (
    "An estimate, not a measurement: 52 bytes of IPv4 and TCP with timestamps on each segment, a "
    "new segment for each MQTT packet and each 1,448 bytes, and one bare ACK for every two "
    "segments. No TLS, link layer or retransmission."
)
_SEGMENT_BYTES, _HEADER_BYTES = 1448, 52


def with_tcp_ip(size: int) -> int:
    """One MQTT packet's bytes by `TCP_IP_METHOD`."""
    return size + -(-size // _SEGMENT_BYTES) * _HEADER_BYTES * 3 // 2


def sized(size: int, delivered: int) -> dict[str, Any]:
    each = round(size / delivered, 1) if delivered else None
    return {"bytes": size, "bytes_per_delivered_packet": each}


def ip_summary(counted: Sequence[Segments], estimate_bytes: int, delivered: int) -> dict[str, Any]:
    """The estimate stands in where nothing was counted."""
    up = reduce(Flow.plus, (record.up for record in counted), Flow())
    down = reduce(Flow.plus, (record.down for record in counted), Flow())
    ways = {
        name: {
            "bytes": flow.ip_bytes,
            "segments": flow.segments,
            "segments_without_data": flow.segments - flow.data_segments,
        }
        for name, flow in (("up", up), ("down", down))
    }
    return {
        **sized(up.ip_bytes + down.ip_bytes if counted else estimate_bytes, delivered),
        "measured": bool(counted),
        "tls": any(record.tls for record in counted),
        "segments": up.segments + down.segments if counted else None,
        "by_direction": ways if counted else None,
        "method": IP_METHOD if counted else TCP_IP_METHOD,
    }
