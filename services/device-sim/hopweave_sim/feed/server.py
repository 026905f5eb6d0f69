"""The TCP server that plays a simulation to its gateways in real time."""

import asyncio
import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from prometheus_client import Gauge

from hopweave.errors import HopweaveError
from hopweave.service.address import Address
from hopweave.service.drops import drop
from hopweave.service.lifecycle import now_us, running
from hopweave.v1 import feed_pb2, forwarding_pb2
from hopweave.wire.feed import answer_frame, bursts_frame, frame, read_message
from hopweave.wire.forwarding import is_possible
from hopweave.wire.soft import SoftAsks
from hopweave.wire.table import MalformedError
from hopweave_sim.feed.epoch import read_epoch_us, write_epoch_us
from hopweave_sim.feed.playback import HEARTBEAT_TICKS, Playback
from hopweave_sim.feed.segments import TICK_US, Segment, cut_segments
from hopweave_sim.simulation import Simulation

if TYPE_CHECKING:
    from hopweave_sim.feed.soft_radio import SoftRadios

_LEAD_IN_US = 500_000
_AHEAD_TICKS = 3_000_000 // TICK_US
_ATTACH_S = 5.0
_ATTACH_BYTES = 4096
_ASK_BYTES = 64 << 10
_BUFFER_BYTES = 256 << 10
_DRAIN_S = 1.0

_log = logging.getLogger(__name__)
_attached = Gauge("hopweave_sim_gateways_attached", "Gateways attached to the radio feed.")
_lag = Gauge("hopweave_sim_lag_seconds", "How far the simulation is behind real time.")


class FeedServer:
    def __init__(
        self,
        simulation: Simulation,
        *,
        listen: Address,
        epoch_file: Path | None,
        wait_s: float,
        replay_s: float,
    ) -> None:
        self._simulation, self._listen = simulation, listen
        self._epoch_file, self._wait_s = epoch_file, wait_s
        self._epoch_us = read_epoch_us(epoch_file) if epoch_file else None
        self._by_eui = {eui: number for number, eui in enumerate(simulation.gateways.euis)}
        self._writers: dict[int, asyncio.StreamWriter] = {}
        self._connections: dict[asyncio.StreamWriter, asyncio.Task[object]] = {}
        self._everyone_attached = asyncio.Event()
        self._listening = False

        tick, keep_ticks = self._tick(), round(replay_s * 1e6 / TICK_US)
        self._playback = Playback(len(self._by_eui), from_tick=tick, keep_ticks=keep_ticks)
        self._radios = soft_radios(simulation)
        self._segments: Iterator[Segment] = cut_segments(
            simulation, max(tick - keep_ticks, 0), self._radios
        )

    def health(self) -> dict[str, bool]:
        return {"listening": self._listening, "on_time": self._tick() <= self._playback.loaded_tick}

    async def serve(self, stop: asyncio.Event) -> None:
        # The kernels compile here, before anyone is waiting for a burst.
        await self._load_up_to(self._tick() + 1)
        try:
            server = await asyncio.start_server(self._connection, *self._listen, backlog=1024)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise HopweaveError(f"cannot listen on {self._listen}: {cause}") from error
        self._listening = True
        address = Address(*server.sockets[0].getsockname()[:2])
        _log.info("serving %d gateways on %s", len(self._by_eui), address)
        try:
            async with running(self._begin(), self._keep_loading(), self._play()):
                await stop.wait()
        finally:
            self._listening = False
            server.close()
            await self._hang_up()

    def _tick(self) -> int:
        """The last tick that has passed, or 0 before the epoch."""
        return 0 if self._epoch_us is None else max((now_us() - self._epoch_us) // TICK_US, 0)

    async def _begin(self) -> None:
        if self._epoch_us is not None:
            at_s, end_s = (now_us() - self._epoch_us) / 1e6, self._simulation.end_s
            if at_s > end_s:
                _log.warning("the run is over: delete %s to start another", self._epoch_file)
            else:
                _log.info("resuming at %.1f s of %.1f s", at_s, end_s)
            return
        try:
            await asyncio.wait_for(self._everyone_attached.wait(), self._wait_s)
        except TimeoutError:
            _log.warning("%d gateways have not attached", len(self._by_eui) - len(self._writers))
        epoch_us = now_us() + _LEAD_IN_US
        if self._epoch_file:
            write_epoch_us(self._epoch_file, epoch_us)
        self._epoch_us = epoch_us
        _log.info("starting a run of %.1f s at epoch %d", self._simulation.end_s, epoch_us)

    async def _load_up_to(self, tick: int) -> None:
        while self._playback.loaded_tick < tick:
            self._playback.load(await asyncio.to_thread(self._segments.__next__))

    async def _keep_loading(self) -> None:
        while True:
            await self._load_up_to(self._playback.loaded_tick + 1)
            while self._playback.loaded_tick >= self._tick() + _AHEAD_TICKS:  # noqa: ASYNC110
                await asyncio.sleep(0.1)

    async def _play(self) -> None:
        await self._idle_until_the_epoch()
        epoch_us = self._epoch_us
        assert epoch_us is not None
        while True:
            tick = self._tick()
            for gateway, writer in self._writers.items():
                frames = self._playback.frames(gateway, tick, epoch_us)
                while _has_room(writer) and (data := next(frames, None)):
                    writer.write(data)
            self._playback.expire(tick)
            _lag.set(max(tick - self._playback.loaded_tick, 0) * TICK_US / 1e6)
            await asyncio.sleep((TICK_US - (now_us() - epoch_us) % TICK_US) / 1e6)

    async def _idle_until_the_epoch(self) -> None:
        errors_us = self._simulation.clocks.errors_us(0).tolist()
        while True:
            time_us = now_us()
            left_us = _LEAD_IN_US if self._epoch_us is None else self._epoch_us - time_us
            if left_us <= 0:
                return
            for gateway, writer in self._writers.items():
                if _has_room(writer):
                    writer.write(bursts_frame(None, time_us + errors_us[gateway]))
            await asyncio.sleep(min(left_us, HEARTBEAT_TICKS * TICK_US) / 1e6)

    async def _connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._connections[writer] = task
        gateway = None
        try:
            gateway = await self._identify(reader, writer.get_extra_info("peername"))
            if gateway is not None:
                self._attach(gateway, writer)
                with suppress(OSError, asyncio.IncompleteReadError):
                    if self._radios:
                        await self._answer(self._radios, gateway, reader, writer)
                        return
                    # A gateway has nothing more to say. Reading shows when it has gone.
                    while await reader.read(_ATTACH_BYTES):
                        pass
        finally:
            if gateway is not None and self._writers.get(gateway) is writer:
                del self._writers[gateway]
                _attached.set(len(self._writers))
            del self._connections[writer]
            writer.transport.abort()

    async def _answer(
        self,
        radios: "SoftRadios",
        gateway: int,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        try:
            while True:
                asks = SoftAsks.read(
                    await read_message(reader, forwarding_pb2.SoftAsks, _ASK_BYTES)
                )
                if self._epoch_us and (clock_us := self._playback.clock_us(gateway)):
                    asks = asks[is_possible(asks.orders)]
                    values = radios.answer(gateway, asks, self._epoch_us, self._tick() * TICK_US)
                    writer.write(answer_frame(asks, values, clock_us))
                    await writer.drain()
        except MalformedError as error:
            drop("malformed_message", detail=f"{error}: hanging up on that gateway")

    async def _identify(self, reader: asyncio.StreamReader, peer: object) -> int | None:
        try:
            async with asyncio.timeout(_ATTACH_S):
                attach = await read_message(reader, feed_pb2.Attach, _ATTACH_BYTES)
        except (MalformedError, asyncio.IncompleteReadError, OSError):
            drop("bad_attach", detail=f"refused {peer}, which sent no Attach")
            return None
        if attach.eui not in self._by_eui:
            drop("unknown_gateway", detail=f"refused {attach.eui:016x}: it is not in the scenario")
        return self._by_eui.get(attach.eui)

    def _attach(self, gateway: int, writer: asyncio.StreamWriter) -> None:
        # The newer connection wins: the older may be one whose peer died without a word.
        if older := self._writers.get(gateway):
            older.transport.abort()
        writer.write(frame(welcome(self._simulation, gateway)))
        self._playback.rewind(gateway)
        self._writers[gateway] = writer
        _attached.set(len(self._writers))
        if len(self._writers) == len(self._by_eui):
            self._everyone_attached.set()

    async def _hang_up(self) -> None:
        """Give what is buffered a moment to leave."""
        for close in (asyncio.StreamWriter.close, lambda writer: writer.transport.abort()):
            for writer in self._connections:
                close(writer)
            if self._connections:
                await asyncio.wait(self._connections.values(), timeout=_DRAIN_S)


def _has_room(writer: asyncio.StreamWriter) -> bool:
    return not writer.is_closing() and writer.transport.get_write_buffer_size() < _BUFFER_BYTES


def soft_radios(simulation: Simulation) -> "SoftRadios | None":
    if simulation.scenario.channel.reception != "soft":
        return None
    from hopweave_sim.feed.soft_radio import SoftRadios

    return SoftRadios(simulation)


def welcome(simulation: Simulation, gateway: int) -> feed_pb2.Welcome:
    gateways = simulation.gateways
    message = feed_pb2.Welcome(channels_hz=simulation.channels_hz, name=gateways.names[gateway])
    message.gnss = bool(simulation.clocks.gnss[gateway])
    message.on_demand = simulation.scenario.channel.reception == "soft"
    position = message.position
    position.x_m, position.y_m = gateways.x_m[gateway], gateways.y_m[gateway]
    if gateways.latitude is not None and gateways.longitude is not None:
        position.latitude = gateways.latitude[gateway]
        position.longitude = gateways.longitude[gateway]
    if gateways.torus_m:
        position.wrap_x_m, position.wrap_y_m = gateways.torus_m
    return message
