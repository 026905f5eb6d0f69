"""Cutting a TCP stream into MQTT control packets."""

from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

CONNECT, PUBLISH, PUBACK, PINGREQ, PINGRESP = 1, 3, 4, 12, 13


class Frame(NamedTuple):
    """One MQTT control packet."""

    time_us: int
    """When it left the gateway, or reached it: Unix time."""
    gateway: int
    up: bool
    """From the gateway to the broker."""
    packet_type: int
    size: int
    """Its bytes in the TCP stream."""
    topic: str = ""
    payload: bytes = b""
    """Only of a PUBLISH, so that no password is ever stored."""
    packet_id: int = 0
    """What ties a PUBACK to its PUBLISH."""


class Dissector:
    """Cuts the two streams of one gateway's connection into frames."""

    def __init__(self) -> None:
        self.gateway = 0
        """Known from its CONNECT on."""
        self._version_5 = False
        self._aliases: dict[tuple[bool, int], str] = {}
        self._pending = {True: bytearray(), False: bytearray()}

    def split(self, data: bytes, *, up: bool) -> list[tuple[int, int, str, bytes, int]]:
        """The type, size, topic, payload and id of each packet that `data` completes."""
        pending, packets = self._pending[up], []
        pending += data
        while (header := _variable_integer(pending, 1)) and len(pending) >= sum(header):
            size, packet_type, qos = sum(header), pending[0] >> 4, pending[0] >> 1 & 3
            body, topic, payload, packet_id = bytes(pending[header[1] : size]), "", b"", 0
            del pending[:size]
            if packet_type == CONNECT:
                self._read_connect(body)
            elif packet_type == PUBLISH:
                end = 2 + int.from_bytes(body[:2])
                topic = body[2:end].decode(errors="replace")
                topic = self._resolve(topic, body, end + (2 if qos else 0), up)
                payload = body[self._past_properties(body, end + (2 if qos else 0)) :]
                packet_id = int.from_bytes(body[end : end + 2]) if qos else 0
            elif packet_type == PUBACK:
                packet_id = int.from_bytes(body[:2])
            packets.append((packet_type, size, topic, payload, packet_id))
        return packets

    def _resolve(self, topic: str, body: bytes, at: int, up: bool) -> str:
        """A topic alias, which each direction numbers for itself, stands for an empty topic."""
        if not self._version_5 or not body[at : at + 1].strip(b"\0"):
            return topic
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.unpack(body[at:])  # type: ignore[no-untyped-call]
        alias = getattr(properties, "TopicAlias", 0)
        if alias and topic:
            self._aliases[up, alias] = topic
        return topic or self._aliases.get((up, alias), "")

    def _read_connect(self, body: bytes) -> None:
        self._version_5 = body[6:7] == b"\5"
        at = self._past_properties(body, 10) + 2
        try:
            self.gateway = int(body[at : at + len("gw-") + 16].removeprefix(b"gw-"), 16) % 2**64
        except ValueError:
            self.gateway = 0

    def _past_properties(self, body: bytes, at: int) -> int:
        return sum(_variable_integer(body, at) or (at,)) if self._version_5 else at


def _variable_integer(data: bytes | bytearray, at: int) -> tuple[int, int] | None:
    """Its value and where it ends, or None if it is incomplete."""
    value = 0
    for place, byte in enumerate(data[at : at + 4]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return value, at + place + 1
    return None
