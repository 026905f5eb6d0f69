"""The TCP relay through which gateways reach the broker. It delays, impairs and observes."""

import asyncio
import random
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import cast
from urllib.parse import urlsplit

from hopweave.mqtt.broker import Broker
from hopweave.service.address import Address
from hopweave.service.lifecycle import now_us
from hopweave_lab.harness.mqtt_frames import Dissector, Frame

_RETRANSMISSION_S = 0.2
_CUT_POLL_S = 0.05
_MOST_IN_FLIGHT = 4 << 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Impairment:
    gateway: int | None = None
    """An EUI, or None for all."""
    cut: bool = False
    """Nothing passes, and neither end is told."""
    jitter_s: float = 0
    loss: float = 0
    """The share of segments lost. TCP sends them again, so they show as stalls."""


class Relay:
    """It speaks plain TCP to the gateways, and TLS to a broker that wants it."""

    def __init__(
        self, broker: Broker, on_frame: Callable[[Frame], None], delay_s: float = 0, seed: int = 0
    ) -> None:
        self.broker, self.on_frame = broker, on_frame
        self.impairments: list[Impairment] = []
        self.connections: set[_Connection] = set()
        self._delay_s, self._random = delay_s, random.Random(seed)

    async def serve(self, host: str, port: int) -> None:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(
            lambda: _Connection(self).gateway_end, host, port, backlog=1024
        )
        try:
            await asyncio.Event().wait()
        finally:
            server.close()
            for connection in list(self.connections):
                connection.abort()

    def is_cut(self, gateway: int) -> bool:
        return any(i.cut for i in self.impairments if i.gateway in (None, gateway))

    def transit_s(self, gateway: int) -> float:
        transit_s = self._delay_s
        for impairment in self.impairments:
            if impairment.gateway in (None, gateway):
                transit_s += self._random.uniform(0, impairment.jitter_s)
                timeout_s = _RETRANSMISSION_S
                while self._random.random() < impairment.loss:
                    transit_s, timeout_s = transit_s + timeout_s, 2 * timeout_s
        return transit_s


def relayed_url(broker_url: str, relay: Address) -> str:
    """What a client is given in its place. The login stays."""
    login, at, _ = urlsplit(broker_url.strip()).netloc.rpartition("@")
    return f"mqtt://{login}{at}{relay}"


class _Connection:
    def __init__(self, relay: Relay) -> None:
        self.relay, self.dissector = relay, Dissector()
        self.gateway_end, self.broker_end = _End(self, up=True), _End(self, up=False)
        self._dialling = asyncio.create_task(self._dial())
        relay.connections.add(self)

    def abort(self) -> None:
        self._dialling.cancel()
        self.relay.connections.discard(self)
        for end in (self.gateway_end, self.broker_end):
            end.close()

    async def _dial(self) -> None:
        broker, loop = self.relay.broker, asyncio.get_running_loop()
        with suppress(OSError):
            await loop.create_connection(lambda: self.broker_end, *broker.address, ssl=broker.tls)
            self.gateway_end.forward()
            return
        self.abort()


class _End(asyncio.Protocol):
    """One socket, and what came from it and is still on its way to the other."""

    def __init__(self, connection: _Connection, *, up: bool) -> None:
        self._connection, self._relay, self._up = connection, connection.relay, up
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._in_flight: deque[tuple[float, bytes | None]] = deque()
        self._bytes = 0
        self._timer: asyncio.TimerHandle | None = None
        self._closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._closed:
            transport.close()

    def data_received(self, data: bytes) -> None:
        if self._up:
            self._record(data)
        self._bytes += len(data)
        if self._bytes > _MOST_IN_FLIGHT and self._transport:
            self._transport.pause_reading()
        self._send(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._send(None)

    def close(self) -> None:
        self._closed = True
        self._in_flight.clear()
        if self._transport:
            self._transport.close()

    def forward(self) -> None:
        """Pass on what has arrived, in order. None stands for the end of the stream."""
        self._timer, connection = None, self._connection
        other = (connection.broker_end if self._up else connection.gateway_end)._transport
        while self._in_flight and other:
            arrives_s, data = self._in_flight[0]
            full = other.get_write_buffer_size() > _MOST_IN_FLIGHT and not other.is_closing()
            if full or self._relay.is_cut(connection.dissector.gateway):
                arrives_s = self._loop.time() + _CUT_POLL_S
            if arrives_s > self._loop.time():
                self._timer = self._loop.call_at(arrives_s, self.forward)
                return
            self._in_flight.popleft()
            if data is None:
                connection.abort()
                return
            self._bytes -= len(data)
            if not other.is_closing():
                if not self._up:
                    self._record(data)
                other.write(data)
        if self._transport:
            self._transport.resume_reading()

    def _send(self, data: bytes | None) -> None:
        if not self._closed:
            transit_s = self._relay.transit_s(self._connection.dissector.gateway)
            self._in_flight.append((self._loop.time() + transit_s, data))
            if self._timer is None:
                self.forward()

    def _record(self, data: bytes) -> None:
        dissector, time_us = self._connection.dissector, now_us()
        for packet in dissector.split(data, up=self._up):
            self._relay.on_frame(Frame(time_us, dissector.gateway, self._up, *packet))
