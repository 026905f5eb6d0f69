"""One gateway process between a busy radio and a broker: its cost for each burst, and its memory.

The benchmark is both the radio and the controller. It orders every header and releases nothing,
so each packet is tracked to its end, and all its fragments are reported and checked.
"""

import asyncio
import math
import time
from collections.abc import Callable
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Delivery
from hopweave.mqtt.link import Link
from hopweave.phy.frame import HEADER_US, payload_us
from hopweave.policy import WINDOW_MS
from hopweave.service.lifecycle import now_us, running
from hopweave.v1.feed_pb2 import Attach, Welcome
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire import feed
from hopweave.wire.forwarding import Fragments, Headers
from hopweave.wire.topics import Topics, format_eui
from hopweave_lab.harness.processes import LOOPBACK, free_port
from hopweave_lab.harness.servers import broker_server
from hopweave_lab.studies.speed.air import LAP_TICKS, Air
from hopweave_lab.studies.speed.scenario import DATA_RATE, PAYLOAD_BYTES
from hopweave_lab.studies.speed.settings import FACTOR, PATIENCE_S, Effort, Figures, medians, ratio
from hopweave_lab.studies.speed.usage import (
    MeasuredService,
    check_nothing_dropped,
    cpu_s,
    peak_memory_mb,
    read_metrics,
)
from hopweave_sim.feed.segments import TICK_US

_EUI = 1
# From the order, which follows the first replica by a window and a tick or so, to the end.
_TRACKED_US = (
    (DATA_RATE.replicas - 1) * HEADER_US
    + int(payload_us(PAYLOAD_BYTES, DATA_RATE.coding_rate))
    - (WINDOW_MS * 1000 + 2 * TICK_US)
)
_SETTLING_LAPS = 1


def measure_gateway(folder: Path, effort: Effort) -> Figures:
    full = _measure(folder, effort, effort.tracked_packets)
    tenth = _measure(folder, effort, effort.tracked_packets // FACTOR)
    time_ratio = ratio(full["cpu_us_per_packet"], tenth["cpu_us_per_packet"])
    return full | {"scaling": {"time_ratio": time_ratio, "tenth": tenth}}


def _measure(folder: Path, effort: Effort, tracked: int) -> Figures:
    window_laps = math.ceil(effort.window_s)
    laps = effort.gateway_fill_s + _SETTLING_LAPS + effort.repeats * window_laps
    air, port = Air(tracked * 1e6 / _TRACKED_US, laps, now_us()), free_port()
    with broker_server(folder) as broker:
        settings = {"broker": broker.url, "radio": f"{LOOPBACK}:{port}", "eui": format_eui(_EUI)}
        gateway = MeasuredService("gateway", ["gateway"], folder, **settings)
        try:
            drive = _Drive(gateway, air, Broker.parse(broker.url))
            return asyncio.run(drive.run(port, effort, window_laps))
        finally:
            gateway.kill()


class _Drive:
    def __init__(self, gateway: MeasuredService, air: Air, broker: Broker) -> None:
        self._gateway, self._air, self._topics = gateway, air, Topics()
        self._reports: asyncio.Queue[Delivery] = asyncio.Queue()
        self._link = Link(
            broker, "bench", filters=[self._topics.up(_EUI)], on_message=self._reports.put_nowait
        )
        self._radio: asyncio.StreamWriter
        self._tick = 0

    async def run(self, port: int, effort: Effort, window_laps: int) -> Figures:
        air, gateway = self._air, self._gateway
        server = await asyncio.start_server(self._attach, LOOPBACK, port)
        async with server, running(self._link.run(), self._answer()):
            await self._link.up.wait()
            gateway.start()
            await asyncio.to_thread(gateway.wait_until_ready)
            try:
                await self._fill(effort.gateway_fill_s * LAP_TICKS)
                await self._pace(_SETTLING_LAPS)
                figures = medians([await self._window(window_laps) for _ in range(effort.repeats)])
                while self._tick < air.ticks:
                    self._play()
                    await asyncio.sleep(TICK_US / 4e6)
                await self._until(lambda: not air.missing, "did not report every fragment")
                check_nothing_dropped(gateway)
            finally:
                self._radio.transport.abort()
        return figures | {
            "peak_memory_mb": peak_memory_mb(gateway),
            "kernels_loaded_in_traffic": gateway.kernels_loaded_since_ready(),
            "fragments_checked": air.fragments,
            "foreign_fragments": air.foreign,
        }

    async def _attach(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await feed.read_message(reader, Attach)
        writer.write(feed.frame(Welcome(channels_hz=self._air.channels_hz)))
        self._radio = writer

    async def _answer(self) -> None:
        while True:
            report = Report.FromString((await self._reports.get()).payload)
            self._air.note(Fragments.read(report.fragments))
            if headers := Headers.read(report.headers):
                command = Command()
                self._air.order(headers).write(command.orders)
                self._link.publish(self._topics.orders, command.SerializeToString())

    async def _fill(self, ticks: int) -> None:
        """Play as fast as the gateway's reports keep within a lap of the air."""
        while self._tick < ticks:
            await self._until(
                lambda: self._tick < self._air.reached_tick + LAP_TICKS, "stopped reporting headers"
            )
            self._play()

    async def _pace(self, laps: int) -> None:
        """Play in real time, so that the gateway's batches are no larger than in service."""
        due_s = time.monotonic()
        for _ in range(laps * LAP_TICKS):
            self._play()
            due_s += TICK_US / 1e6
            await asyncio.sleep(due_s - time.monotonic())

    async def _window(self, laps: int) -> dict[str, float]:
        def totals() -> tuple[float, float, dict[str, float]]:
            metrics = read_metrics(self._gateway)
            return time.monotonic(), cpu_s(self._gateway), metrics

        started_s, cpu_before_s, before = totals()
        await self._pace(laps)
        ended_s, cpu_after_s, after = totals()
        bursts = after["hopweave_gateway_bursts_total"] - before["hopweave_gateway_bursts_total"]
        busy_s, elapsed_s = cpu_after_s - cpu_before_s, ended_s - started_s
        if not bursts or not busy_s:
            raise HopweaveError(f"the gateway did no measurable work in {elapsed_s:.1f} s")
        return {
            "bursts_per_s": bursts / busy_s,
            "real_time_bursts_per_s": bursts / elapsed_s,
            "process_cores": busy_s / elapsed_s,
            "cpu_us_per_packet": 1e6 * busy_s / bursts * self._air.bursts_per_packet,
            "tracked": after["hopweave_gateway_tracked"],
        }

    def _play(self) -> None:
        self._radio.write(self._air.frame(self._tick))
        self._tick += 1

    async def _until(self, condition: Callable[[], bool], failure: str) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        await asyncio.sleep(0)
        while not condition():
            if time.monotonic() > deadline_s:
                check_nothing_dropped(self._gateway)
                raise HopweaveError(f"the gateway {failure}")
            await asyncio.sleep(TICK_US / 1e6)
