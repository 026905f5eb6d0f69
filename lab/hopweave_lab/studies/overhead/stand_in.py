"""Send what ChirpStack's forwarders would, to a real broker and in real time, and count it."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

from hopweave.mqtt.broker import Broker
from hopweave.service.lifecycle import now_us, running
from hopweave_lab.harness.metering import Meter, open_to
from hopweave_lab.harness.tcp_counts import SAMPLE_S, Segments
from hopweave_lab.harness.waiting import until
from hopweave_lab.studies.overhead.forwarders import CHIRPSTACK, Exchange, Forwarders

_LAST_ACK_S = 0.3


class StandIn:
    def __init__(self, today: Forwarders, delay_s: float) -> None:
        self._by_gateway: dict[int, list[Exchange]] = {}
        for exchange in today.exchanges[CHIRPSTACK]:
            self._by_gateway.setdefault(exchange.gateway, []).append(exchange)
        self._round_trip_s = 2 * delay_s
        self._meters: set[Meter] = set()
        self._counted: list[Segments] = []
        self._finished = 0

    @property
    def counted(self) -> list[Segments]:
        """With times from the run's start. There are none unless everything was sent."""
        return self._counted if self._finished == len(self._by_gateway) else []

    async def play(self, broker: Broker, epoch_us: Callable[[], int]) -> None:
        """It begins once the run has an epoch."""
        await until(epoch_us, poll_s=0.02)
        gateways = (self._forward(broker, own, epoch_us()) for own in self._by_gateway.values())
        async with running(*gateways) as tasks:
            while not all(task.done() for task in tasks):
                await asyncio.sleep(SAMPLE_S)
                for meter in self._meters:
                    meter.sample()

    async def _forward(self, broker: Broker, exchanges: Sequence[Exchange], epoch_us: int) -> None:
        def note(record: Segments) -> None:
            self._counted.append(record._replace(time_us=record.time_us - epoch_us))

        with suppress(OSError):
            _, writer = await open_to(broker)
            with closing(writer):
                # The forwarder leaves Nagle's algorithm on, which holds small messages back until
                # the last is acknowledged. Loopback has no round trip, so that is waited for here.
                writer.get_extra_info("socket").setsockopt(
                    socket.IPPROTO_TCP, socket.TCP_NODELAY, 0
                )
                self._meters.add(meter := Meter(note, writer))
                waiting = deque(exchanges)
                while waiting:
                    await asyncio.sleep((epoch_us + waiting[0].time_us - now_us()) / 1e6)
                    due, at_us = [waiting.popleft()], now_us() - epoch_us
                    while waiting and waiting[0].time_us <= at_us:
                        due.append(waiting.popleft())
                    writer.write(b"".join(exchange.data for exchange in due))
                    await writer.drain()
                    await asyncio.sleep(self._round_trip_s if waiting else _LAST_ACK_S)
                meter.sample()
                self._meters.remove(meter)
                self._finished += 1
