"""Publishing at QoS 1 for a small part of a client's cost, so that it never limits a baseline."""

import asyncio
from itertools import cycle

CONNECT = b"\x10\x11\x00\x04MQTT\x04\x02\x00\x00\x00\x05bench"
"""MQTT 3.1.1, with a clean session and no keep-alive."""

_ids = cycle([number.to_bytes(2) for number in range(1, 1 << 16)])


def publish(broker: asyncio.WriteTransport, topic: str, payloads: list[bytes]) -> None:
    """Acknowledgements are not read: the uplinks show whether everything arrived."""
    name = len(topic).to_bytes(2) + topic.encode()
    bodies = (name + next(_ids) + payload for payload in payloads)
    broker.write(b"".join(b"\x32" + _length(len(body)) + body for body in bodies))


def _length(size: int) -> bytes:
    return bytes([size]) if size < 0x80 else bytes([size & 0x7F | 0x80]) + _length(size >> 7)
