"""Messages and bytes, by kind, direction, gateway and layer."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from hopweave.wire.topics import format_eui
from hopweave_lab.harness.mqtt_frames import CONNECT, PUBACK, Frame
from hopweave_lab.traffic.backhaul.ip_counts import TCP_IP_METHOD, sized, with_tcp_ip
from hopweave_lab.traffic.backhaul.shares import TRAFFIC, Kind, Share

_DIRECTIONS = {"up": True, "down": False}


class ByteCounts:
    def __init__(self) -> None:
        # Few packets differ in size and make-up, so counting alike ones keeps each step short.
        self._shares: Counter[Share] = Counter()
        self._sizes: Counter[tuple[int, bool]] = Counter()
        """By size, and whether traffic caused it."""
        self._messages: Counter[tuple[int, bool]] = Counter()
        self._bytes: Counter[tuple[int, bool]] = Counter()
        """Both by gateway, and whether upwards."""
        self._unacknowledged_traffic: set[tuple[int, bool, int]] = set()
        self._connections = 0

    def add(self, frame: Frame, shares: Iterable[Share]) -> None:
        is_traffic = False
        for share in shares:
            self._shares[share] += 1
            is_traffic |= share.kind in TRAFFIC
        waiting = self._unacknowledged_traffic
        if frame.packet_type == PUBACK:
            is_traffic = (answered := (frame.gateway, not frame.up, frame.packet_id)) in waiting
            waiting.discard(answered)
        elif is_traffic:
            waiting.add((frame.gateway, frame.up, frame.packet_id))
        else:
            # After a reconnection, the id of a message that was never answered comes round again.
            waiting.discard((frame.gateway, frame.up, frame.packet_id))
        self._connections += frame.packet_type == CONNECT
        self._sizes[frame.size, is_traffic] += 1
        self._messages[frame.gateway, frame.up] += 1
        self._bytes[frame.gateway, frame.up] += frame.size

    def summary(self, delivered: int, euis: Iterable[int]) -> dict[str, Any]:
        """`euis` are listed even if they never connected."""
        total, sizes = self._bytes.total(), self._sizes.items()
        traffic = [(size, count) for (size, is_traffic), count in sizes if is_traffic]
        traffic_bytes = sum(size * count for size, count in traffic)
        by_kind = {str(kind): self._of_kind(kind) for kind in Kind}
        gateways = list(dict.fromkeys([*euis, *(gateway for gateway, _ in self._bytes)]))
        return {
            **sized(total, delivered),
            "messages": self._messages.total(),
            "connections": self._connections,
            "traffic": sized(traffic_bytes, delivered)
            | {"messages": sum(count for _, count in traffic)},
            "standing": sized(total - traffic_bytes, delivered),
            "by_kind": by_kind,
            "by_layer": {
                layer: sum(entry["by_layer"][layer] for entry in by_kind.values())
                for layer in by_kind[Kind.OTHER]["by_layer"]
            },
            "by_direction": self._by_direction(gateways),
            "by_gateway": {format_eui(eui): self._of_gateway(eui) for eui in gateways},
            "tcp_ip_estimate": {
                **sized(sum(with_tcp_ip(size) * count for (size, _), count in sizes), delivered),
                "traffic_bytes": sum(with_tcp_ip(size) * count for size, count in traffic),
                "method": TCP_IP_METHOD,
            },
        }

    def _of_kind(self, kind: Kind) -> dict[str, Any]:
        shares = [(share, count) for share, count in self._shares.items() if share.kind is kind]
        layers = {
            "coded_bits": sum(share.coded_bytes * count for share, count in shares),
            "protobuf": sum(share.protobuf_bytes * count for share, count in shares),
            "mqtt": sum(share.mqtt_bytes * count for share, count in shares),
        }
        return {
            "messages": sum(count for _, count in shares),
            "bytes": sum(layers.values()),
            "items": sum(share.items * count for share, count in shares),
            "by_layer": layers,
        }

    def _by_direction(self, gateways: list[int]) -> dict[str, dict[str, int]]:
        return {
            name: {
                "messages": sum(self._messages[gateway, up] for gateway in gateways),
                "bytes": sum(self._bytes[gateway, up] for gateway in gateways),
            }
            for name, up in _DIRECTIONS.items()
        }

    def _of_gateway(self, eui: int) -> dict[str, Any]:
        ways = self._by_direction([eui])
        return {key: ways["up"][key] + ways["down"][key] for key in ("messages", "bytes")} | ways
