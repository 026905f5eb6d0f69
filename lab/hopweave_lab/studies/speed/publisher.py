"""An MQTT client that only publishes, at QoS 1, for a small part of what paho would cost."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from itertools import cycle

from hopweave.errors import HopweaveError
from hopweave.service.address import Address

# MQTT 3.1.1, with a clean session and no keep-alive.
_CONNECT = b"\x10\x11\x00\x04MQTT\x04\x02\x00\x00\x00\x05bench"
_ACCEPTED = b"\x20\x02\x00\x00"
_PUBLISH = b"\x32"


class BarePublisher(asyncio.Protocol):
    """Acknowledgements are thrown away: the uplinks show whether everything arrived."""

    def __init__(self) -> None:
        self._ids = cycle([number.to_bytes(2) for number in range(1, 1 << 16)])
        self._transport: asyncio.WriteTransport
        self.greeted: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.WriteTransport)
        self._transport = transport
        transport.write(_CONNECT)

    def data_received(self, data: bytes) -> None:
        if not self.greeted.done():
            self.greeted.set_result(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.data_received(b"")

    def publish(self, topic: str, payloads: Iterable[bytes]) -> None:
        if self._transport.is_closing():
            raise HopweaveError("the broker closed the benchmark's connection")
        name = len(topic).to_bytes(2) + topic.encode()
        parts: list[bytes] = []
        for payload in payloads:
            parts += _PUBLISH, _length(len(name) + 2 + len(payload)), name, next(self._ids), payload
        self._transport.write(b"".join(parts))


@asynccontextmanager
async def publishing(broker: Address) -> AsyncIterator[BarePublisher]:
    transport, publisher = await asyncio.get_running_loop().create_connection(
        BarePublisher, *broker
    )
    try:
        if await publisher.greeted != _ACCEPTED:
            raise HopweaveError(f"the broker at {broker} refused the benchmark")
        yield publisher
    finally:
        transport.abort()


def _length(size: int) -> bytes:
    return bytes([size]) if size < 0x80 else bytes([size & 0x7F | 0x80]) + _length(size >> 7)
