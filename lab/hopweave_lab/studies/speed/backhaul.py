"""A replayed gateway's own MQTT connection, for a small part of a client's cost."""

import asyncio
from collections.abc import Callable
from typing import cast

from hopweave.v1.forwarding_pb2 import Hello, Report
from hopweave.wire.topics import Topics
from hopweave_lab.harness.mqtt_frames import PUBLISH, Dissector

_CONNECT = b"\x00\x04MQTT\x04\x02\x00\x00"
"""MQTT 3.1.1, with a clean session and no keep-alive."""
_SUBACK = 9


class Backhaul(asyncio.Protocol):
    """A `plain` gateway reports at QoS 1, as the first release does. Others number reports."""

    def __init__(
        self, eui: int, status: bytes, on_command: Callable[[bytes], None], *, plain: bool
    ) -> None:
        self._eui, self._status, self._on_command, self._plain = eui, status, on_command, plain
        self._up, self._dissector = _text(Topics().up(eui)), Dissector()
        self._sent = 0
        self.is_subscribed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, topics = cast(asyncio.Transport, transport), Topics()
        hello = Report(hello=Hello(session=1)).SerializeToString()
        packets = [
            _packet(0x10, _CONNECT + _text(f"bench-{self._eui}")),
            _packet(0x31, _text(topics.status(self._eui)) + self._status),
            b"" if self._plain else _packet(0x30, self._up + hello),
            _packet(0x82, b"\0\1" + _text(topics.down(self._eui)) + b"\0"),
        ]
        self._transport.write(b"".join(packets))

    def data_received(self, data: bytes) -> None:
        """Acknowledgements are passed over: the uplinks show whether everything arrived."""
        for kind, _, _, payload, _ in self._dissector.split(data, up=False):
            self.is_subscribed |= kind == _SUBACK
            if kind == PUBLISH:
                self._on_command(payload)

    def report(self, reports: list[bytes]) -> None:
        self._transport.write(b"".join(map(self._publication, reports)))

    def _publication(self, report: bytes) -> bytes:
        self._sent += 1
        if self._plain:
            return _packet(0x32, self._up + (self._sent % 0xFFFF + 1).to_bytes(2) + report)
        return _packet(0x30, self._up + report + Report(sequence=self._sent).SerializeToString())


def _packet(first_byte: int, body: bytes) -> bytes:
    return bytes([first_byte]) + _length(len(body)) + body


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _length(size: int) -> bytes:
    return bytes([size]) if size < 0x80 else bytes([size & 0x7F | 0x80]) + _length(size >> 7)
