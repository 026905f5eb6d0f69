"""What a broker says that it allows, in its answer to a connection (CONNACK)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from paho.mqtt.properties import Properties

_UNNAMED_PAYLOAD_BYTES = 256 << 10
_LEAST_PACKET_BYTES = 512
_FRAMING_BYTES = 13
"""The most that a PUBLISH takes beside its topic and payload, with a topic alias."""
_LONGEST_TOPIC_BYTES = 160
"""A gateway's status, under the longest prefix."""


class LimitError(ConnectionError):
    """The broker has a limit that this client cannot work within."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The defaults are all that can be assumed under MQTT 3.1.1, which announces nothing."""

    receive_maximum: int = 65_535
    packet_bytes: int | None = None
    qos: int = 1
    aliases: int = 0
    retain: bool = True
    wildcards: bool = True
    shares: bool = False

    @classmethod
    def announced(cls, connack: Properties | None) -> "Limits":
        """Under MQTT 5, where a property that is left out has the standard's default."""
        return cls(
            receive_maximum=getattr(connack, "ReceiveMaximum", cls.receive_maximum),
            packet_bytes=getattr(connack, "MaximumPacketSize", None),
            qos=min(getattr(connack, "MaximumQoS", 1), 1),
            aliases=getattr(connack, "TopicAliasMaximum", 0),
            retain=bool(getattr(connack, "RetainAvailable", True)),
            wildcards=bool(getattr(connack, "WildcardSubscriptionAvailable", True)),
            shares=bool(getattr(connack, "SharedSubscriptionAvailable", True)),
        )

    @cached_property
    def payload_bytes(self) -> int:
        """The largest payload that fits on any of the protocol's topics."""
        if self.packet_bytes is None:
            return _UNNAMED_PAYLOAD_BYTES
        return self.packet_bytes - _FRAMING_BYTES - _LONGEST_TOPIC_BYTES

    def fits(self, topic: str, payload: bytes) -> bool:
        excess = max(len(topic.encode()) - _LONGEST_TOPIC_BYTES, 0)
        return len(payload) + excess <= self.payload_bytes

    def require(self, *, retain: bool, filters: Sequence[str]) -> None:
        """Raises LimitError, which names the limit as the standard does."""
        if self.packet_bytes is not None and self.packet_bytes < _LEAST_PACKET_BYTES:
            raise LimitError(
                f"its Maximum Packet Size is {self.packet_bytes} bytes, "
                f"and must be at least {_LEAST_PACKET_BYTES}"
            )
        if retain and not self.retain:
            raise LimitError("its Retain Available is off, and a gateway's status must be retained")
        for topic in filters:
            if not self.wildcards and ("+" in topic or "#" in topic):
                raise LimitError(
                    f"its Wildcard Subscription Available is off, and {topic} needs it"
                )
