"""Links that record what they hear, and a relay that watches and alters their packets."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from prometheus_client import REGISTRY

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import running
from tests.support.waiting import eventually

CONNECT, CONNACK, PUBLISH, PUBACK, PINGREQ = 1, 2, 3, 4, 12


def dropped(reason):
    return REGISTRY.get_sample_value("hopweave_dropped_total", {"reason": reason}) or 0


@asynccontextmanager
async def linked(where, name="client", **options):
    """A link that is up. `where` is a Broker or has a `url`. `link.heard` lists its messages."""
    heard = []
    broker = where if isinstance(where, Broker) else Broker.parse(where.url)
    link = Link(broker, name, **{"on_message": heard.append, **options})
    link.heard = heard
    async with running(link.run()):
        await eventually(link.up.is_set)
        yield link


class Packet(NamedTuple):
    first: int
    body: bytes
    time_s: float = 0

    @property
    def kind(self):
        return self.first >> 4

    def __bytes__(self):
        length, left = bytearray(), len(self.body)
        while left > 127:
            length.append(left & 127 | 128)
            left >>= 7
        return bytes([self.first, *length, left]) + self.body


def announcing(*properties):
    """An `edit` for a relay, for limits that Mosquitto cannot be given."""

    def edit(packet):
        if packet.kind != CONNACK:
            return packet
        return Packet(packet.first, bytes([0, 0, len(properties), *properties]))

    return edit


class Relay:
    """`edit` alters what the broker sends. Nothing passes while `flowing` is clear."""

    def __init__(self, broker, edit=lambda packet: packet):
        self._port, self._edit = broker.port, edit
        self._writers, self._tasks = [], []
        self.packets = []
        self.flowing = asyncio.Event()
        self.flowing.set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.flowing.set()
        for writer in self._writers:
            writer.transport.abort()
        await asyncio.gather(*self._tasks)

    def sent(self, kind):
        """By the client."""
        return [packet for up, packet in self.packets if up and packet.kind == kind]

    def inject(self, *packets):
        """To the latest client, as if from the broker."""
        self._client.write(b"".join(map(bytes, packets)))

    async def _serve(self, reader, writer):
        self._tasks.append(asyncio.current_task())
        answers, broker = await asyncio.open_connection("127.0.0.1", self._port)
        self._client = writer
        self._writers += [writer, broker]
        await asyncio.gather(self._copy(reader, broker, True), self._copy(answers, writer, False))

    async def _copy(self, reader, writer, up):
        with suppress(OSError, asyncio.IncompleteReadError):
            while True:
                first, byte = await reader.readexactly(2)
                length, shift = byte & 127, 7
                while byte & 128:
                    (byte,) = await reader.readexactly(1)
                    length, shift = length | (byte & 127) << shift, shift + 7
                packet = Packet(first, await reader.readexactly(length), time.monotonic())
                await self.flowing.wait()
                self.packets.append((up, packet))
                if not writer.is_closing():
                    writer.write(bytes(packet if up else self._edit(packet)))
        writer.close()
