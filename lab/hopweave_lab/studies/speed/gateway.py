"""One gateway process between a busy radio and a broker: its cost for each burst, and its memory.

The benchmark is both the radio and the controller. It orders every header and releases nothing,
so each packet is tracked to its end, and all its fragments are reported and checked.
"""

import asyncio
import math
import time
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.phy.frame import HEADER_US, payload_us
from hopweave.policy import WINDOW_MS
from hopweave.service.address import Address
from hopweave.service.lifecycle import now_us, running
from hopweave.v1.feed_pb2 import Welcome
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import Fragments, Headers
from hopweave.wire.topics import Topics, format_eui
from hopweave_lab.harness.processes import free_address
from hopweave_lab.harness.radio import FakeRadio
from hopweave_lab.harness.servers import broker_server
from hopweave_lab.studies.speed.air import LAP_TICKS, Air
from hopweave_lab.studies.speed.scenario import CODE, DATA_RATE
from hopweave_lab.studies.speed.settings import (
    FACTOR,
    BenchSettings,
    Figures,
    medians,
    ratio,
)
from hopweave_lab.studies.speed.usage import MeasuredService, cpu_s, peak_memory_mb
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.subscriber import subscriber
from hopweave_sim.feed.segments import TICK_US

_EUI = 1
# From the order, which follows the first replica by a window and a tick or so, to the end.
_TRACKED_US = (
    (DATA_RATE.replicas - 1) * HEADER_US
    + int(payload_us(CODE.payload_bytes, DATA_RATE.coding_rate))
    - (WINDOW_MS * 1000 + 2 * TICK_US)
)
_SETTLING_LAPS = 1


def measure_gateway(folder: Path, settings: BenchSettings) -> Figures:
    full = _measure(folder, settings, settings.tracked_packets)
    tenth = _measure(folder, settings, settings.tracked_packets // FACTOR)
    time_ratio = ratio(full["cpu_us_per_packet"], tenth["cpu_us_per_packet"])
    return full | {"scaling": {"time_ratio": time_ratio, "tenth": tenth}}


def _measure(folder: Path, settings: BenchSettings, tracked: int) -> Figures:
    window_laps = math.ceil(settings.window_s)
    laps = settings.gateway_fill_s + _SETTLING_LAPS + settings.repeats * window_laps
    air, radio = Air(tracked * 1e6 / _TRACKED_US, laps, now_us()), free_address()
    with broker_server(folder) as broker:
        flags = {"broker": broker.url, "radio": radio, "eui": format_eui(_EUI)}
        gateway = MeasuredService("gateway", ["gateway"], folder, None, **flags)
        try:
            drive = _Drive(gateway, air, Broker.parse(broker.url))
            return asyncio.run(drive.run(radio, settings, window_laps))
        finally:
            gateway.kill()


class _Drive:
    def __init__(self, gateway: MeasuredService, air: Air, broker: Broker) -> None:
        self._gateway, self._air, self._topics = gateway, air, Topics()
        self._reports: asyncio.Queue[Message] = asyncio.Queue()
        self._link = subscriber(broker, [self._topics.up(_EUI)], self._reports.put_nowait)
        self._radio = FakeRadio(lambda _: Welcome(channels_hz=air.channels_hz))
        self._tick = 0

    async def run(self, radio: Address, settings: BenchSettings, laps: int) -> Figures:
        air, gateway = self._air, self._gateway
        async with running(self._radio.serve(radio), self._link.run(), self._answer()):
            await self._link.up.wait()
            gateway.start()
            await asyncio.to_thread(gateway.wait_until_ready)
            await self._fill(settings.gateway_fill_s * LAP_TICKS)
            await self._pace(_SETTLING_LAPS)
            figures = medians([await self._window(laps) for _ in range(settings.repeats)])
            while self._tick < air.ticks:
                self._play()
                await asyncio.sleep(TICK_US / 4e6)
            await gateway.expect("report every fragment", lambda: not air.missing)
            gateway.check_nothing_dropped()
        return figures | {
            "peak_memory_mb": peak_memory_mb(gateway),
            "kernels_loaded_in_traffic": gateway.kernels_loaded_since_ready(),
            "fragments_checked": air.fragments,
            "foreign_fragments": air.foreign,
        }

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
            await self._gateway.expect(
                "go on reporting headers", lambda: self._tick < self._air.reached_tick + LAP_TICKS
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
        gateway = self._gateway
        before, started_s, cpu_before_s = gateway.read_metrics(), time.monotonic(), cpu_s(gateway)
        await self._pace(laps)
        after, ended_s, cpu_after_s = gateway.read_metrics(), time.monotonic(), cpu_s(gateway)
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
        self._radio.play(_EUI, *self._air.bursts(self._tick))
        self._tick += 1
