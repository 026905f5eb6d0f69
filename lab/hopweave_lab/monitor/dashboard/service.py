"""The dashboard's link to the broker. It subscribes, and never publishes."""

import asyncio
import threading
from pathlib import Path

import numpy as np

from hopweave.mqtt.broker import Broker
from hopweave.phy.erasures import recoverable
from hopweave.phy.frame import CodingRate
from hopweave.phy.hopping import hop_table
from hopweave.phy.payload import payload_code
from hopweave.service.lifecycle import now_us, running
from hopweave.wire.topics import Topics
from hopweave_lab.harness.waiting import until
from hopweave_lab.monitor.dashboard.observer import Observer
from hopweave_lab.monitor.dashboard.panels import Choice, Source, draw_panels
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.subscriber import subscriber


class DashboardService:
    def __init__(
        self,
        broker: Broker,
        topics: Topics,
        *,
        connect_timeout_s: float = 0,
        last_losses: Path | None = None,
    ) -> None:
        """A run ends by writing a Losses message to `last_losses`. The view then stands still."""
        self._last_losses = last_losses
        self._observer = Observer(topics, now_us())
        self._lock = threading.Lock()
        self._ended_us: int | None = None
        options = {"on_connect": self._connected, "connect_timeout_s": connect_timeout_s}
        self._link = subscriber(broker, self._observer.filters, self._received, **options)

    async def serve(self, stop: asyncio.Event) -> None:
        _load_kernels()
        async with running(self._link.run(), self._await_the_end()):
            await stop.wait()
            await self._link.close()

    def health(self) -> dict[str, bool]:
        return {"broker": self._link.up.is_set()}

    def panels(self, choice: Choice) -> dict[str, str]:
        source = Source.LIVE if self._link.up.is_set() else Source.CUT_OFF
        with self._lock:
            if self._ended_us:
                return draw_panels(self._observer, choice, Source.ENDED, self._ended_us)
            return draw_panels(self._observer, choice, source, now_us())

    def _connected(self) -> None:
        if self._link.connections > 1:
            with self._lock:
                self._observer.connected()

    def _received(self, message: Message) -> None:
        with self._lock:
            self._observer.receive(message)

    async def _await_the_end(self) -> None:
        if (path := self._last_losses) is None:
            return
        await until(path.exists, poll_s=0.2)
        with self._lock:
            last_us = self._observer.last_packet_us
            self._ended_us = last_us + 1_000_000
            self._observer.receive(Message(last_us, "losses", path.read_bytes()))
        await self._link.close()


def _load_kernels() -> None:
    """Compiling them at the first packet would outlast the broker's keep-alive."""
    code = payload_code(1, CodingRate.CR_1_3)
    recoverable(code, np.ones((1, code.fragment_count), bool))
    hop_table()
