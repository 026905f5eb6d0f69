"""The TCP relay through which gateways reach the broker. It delays, impairs and observes."""

import asyncio
import random
import time
from asyncio import StreamReader, StreamWriter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from hopweave.mqtt.broker import Broker
from hopweave.service.address import Address
from hopweave.service.lifecycle import now_us, running
from hopweave_lab.harness.metering import Meter, open_to
from hopweave_lab.harness.mqtt_frames import Dissector, Frame
from hopweave_lab.harness.tcp_counts import SAMPLE_S, Segments, limit_segments
from hopweave_lab.harness.waiting import until

_RETRANSMISSION_S = 0.2
_READ_BYTES = 1 << 16
_MOST_IN_FLIGHT = 4096
"""Reads, beyond which the sender is made to wait."""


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
        self,
        broker: Broker,
        observe: Callable[[Frame | Segments], None],
        delay_s: float = 0,
        seed: int = 0,
    ) -> None:
        self.broker, self._observe = broker, observe
        self._meters: set[Meter] = set()
        self.impairments: list[Impairment] = []
        self.connections: set[asyncio.Task[None]] = set()
        self._delay_s, self._random = delay_s, random.Random(seed)

    async def serve(self, host: str, port: int) -> None:
        def accept(*gateway: Any) -> None:
            self.connections.add(task := asyncio.create_task(self._connect(*gateway)))
            task.add_done_callback(self.connections.discard)

        server = await asyncio.start_server(accept, host, port, backlog=1024, start_serving=False)
        with closing(server):
            for listener in server.sockets:
                limit_segments(listener)
            await server.start_serving()
            try:
                while True:
                    await asyncio.sleep(SAMPLE_S)
                    self.sample()
            finally:
                self.hang_up()

    def sample(self) -> None:
        """Pass on the segments that have crossed since the last time."""
        for meter in self._meters:
            meter.sample()

    def hang_up(self) -> None:
        for connection in self.connections:
            connection.cancel()

    async def _connect(self, from_gateway: StreamReader, to_gateway: StreamWriter) -> None:
        """It lasts until the end of either stream has crossed."""
        dissector = Dissector()
        with closing(to_gateway), suppress(OSError):
            from_broker, to_broker = await open_to(self.broker)
            up = self._carry(from_gateway, to_broker, dissector, up=True)
            down = self._carry(from_broker, to_gateway, dissector, up=False)
            self._meters.add(meter := Meter(self._observe, to_broker, to_gateway))
            try:
                async with running(up, down) as ways:
                    await asyncio.wait(ways, return_when=asyncio.FIRST_COMPLETED)
            finally:
                self._meters.remove(meter)
                meter.sample()
                to_broker.close()

    async def _carry(
        self, source: StreamReader, sink: StreamWriter, dissector: Dissector, *, up: bool
    ) -> None:
        """Frames are observed at the gateway's end: as they leave it, or reach it."""
        in_flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_MOST_IN_FLIGHT)

        def observe(data: bytes) -> None:
            for packet in dissector.split(data, up=up):
                self._observe(Frame(now_us(), dissector.gateway, up, *packet))

        async def take_in() -> None:
            with suppress(OSError):
                while data := await source.read(_READ_BYTES):
                    if up:
                        observe(data)
                    await in_flight.put(
                        (time.monotonic() + self._transit_s(dissector.gateway), data)
                    )
            await in_flight.put((time.monotonic() + self._transit_s(dissector.gateway), b""))

        async with running(take_in()):
            while True:
                arrives_s, data = await in_flight.get()
                if arrives_s > time.monotonic():
                    await asyncio.sleep(arrives_s - time.monotonic())
                await until(lambda: not self._is_cut(dissector.gateway), poll_s=0.05)
                if not data:
                    return
                if not sink.is_closing():
                    if not up:
                        observe(data)
                    sink.write(data)
                    with suppress(OSError):
                        await sink.drain()

    def _is_cut(self, gateway: int) -> bool:
        return any(i.cut for i in self.impairments if i.gateway in (None, gateway))

    def _transit_s(self, gateway: int) -> float:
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
