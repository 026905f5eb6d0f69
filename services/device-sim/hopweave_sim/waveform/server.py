"""An rtl_tcp server for each gateway. Like a radio, it keeps nothing for one that is away."""

import asyncio
import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.receiver.iq import rtl_tcp
from hopweave.receiver.iq.formats import CU8
from hopweave.service.address import Address
from hopweave.service.drops import drop
from hopweave.service.lifecycle import now_us, running
from hopweave.wire.topics import format_eui
from hopweave_sim.feed.epoch import read_epoch_us, write_epoch_us
from hopweave_sim.simulation import Simulation
from hopweave_sim.waveform.band import Band
from hopweave_sim.waveform.synthesis import Synthesiser

_BLOCK_S = 0.05
_LEAD_IN_S = 1.5
"""A gateway takes a second to set its clock by the samples."""
_BUFFER_S = 5
_LATE_US = 1_000_000
_LAST_PORT = 65_535

_log = logging.getLogger(__name__)


def count_up(first: Address, count: int) -> list[Address]:
    """Port 0 stays 0, so that each gets a free one."""
    host, port = first
    if port + count - 1 > _LAST_PORT:
        raise HopweaveError(f"{count} gateways need more ports than there are from {port}")
    return [Address(host, port and port + number) for number in range(count)]


class SampleServer:
    def __init__(
        self,
        simulation: Simulation,
        *,
        listen: Sequence[Address],
        epoch_file: Path | None,
        wait_s: float,
    ) -> None:
        if len(listen) != len(simulation.gateways):
            raise HopweaveError(f"give --iq-listen for each of {len(simulation.gateways)} gateways")
        self._simulation, self._listen, self._band = simulation, listen, Band.of(simulation)
        self._epoch_file, self._wait_s = epoch_file, wait_s
        self._epoch_us = read_epoch_us(epoch_file) if epoch_file else None
        self._count = round(_BLOCK_S * self._band.sample_rate)
        self._writers: dict[int, asyncio.StreamWriter] = {}
        self._listening, self._late_us = False, 0

    def health(self) -> dict[str, bool]:
        return {"listening": self._listening, "on_time": self._late_us < _LATE_US}

    async def serve(self, stop: asyncio.Event) -> None:
        from_s = max(now_us() - self._epoch_us, 0) / 1e6 if self._epoch_us else 0
        synthesiser = await asyncio.to_thread(self._prepare, from_s)
        with ExitStack() as servers:
            for gateway, address in enumerate(self._listen):
                servers.enter_context(closing(await self._bind(gateway, address)))
            self._listening = True
            try:
                async with running(self._play(synthesiser)):
                    await stop.wait()
            finally:
                self._listening = False
                for writer in self._writers.values():
                    writer.transport.abort()

    def _prepare(self, from_s: float) -> Synthesiser:
        """A trial compiles the modulator, before anyone is waiting for a sample."""
        list(Synthesiser(self._simulation, self._band).render(self._band.sample_rate, self._count))
        return Synthesiser(self._simulation, self._band, from_s)

    async def _bind(self, gateway: int, address: Address) -> asyncio.Server:
        try:
            server = await asyncio.start_server(partial(self._connection, gateway), *address)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise HopweaveError(f"cannot listen on {address}: {cause}") from error
        _log.info(
            "serving --eui %s --iq %s%s --center-hz %d --sample-rate %d",
            format_eui(self._simulation.gateways.euis[gateway]),
            rtl_tcp.SCHEME,
            Address(*server.sockets[0].getsockname()[:2]),
            *self._band,
        )
        return server

    async def _play(self, synthesiser: Synthesiser) -> None:
        """Each block leaves when its last sample is due. Until the run begins, it is only noise."""
        rate, began_us = self._band.sample_rate, now_us()
        # Until there is an epoch, it is taken to be far off.
        epoch_us = self._epoch_us or began_us + 10**12
        first = (began_us - epoch_us) * rate // 10**6
        while True:
            waited = now_us() - began_us > self._wait_s * 1e6
            if not self._epoch_us and (waited or len(self._writers) == len(self._listen)):
                earlier_s = -first / rate - _LEAD_IN_S
                epoch_us, first = epoch_us - round(earlier_s * 1e6), round(-_LEAD_IN_S * rate)
                self._begin(epoch_us)
            blocks = await asyncio.to_thread(self._render, synthesiser, first)
            first += self._count
            self._late_us = now_us() - epoch_us - first * 10**6 // rate
            await asyncio.sleep(-self._late_us / 1e6)
            for gateway, writer in self._writers.items():
                if writer.transport.get_write_buffer_size() > _BUFFER_S * rate * CU8.size:
                    drop("samples_not_collected", self._count, "a gateway is too slow")
                elif not writer.is_closing():
                    writer.write(blocks[gateway])

    def _render(self, synthesiser: Synthesiser, first: int) -> list[bytes]:
        return [CU8.encode(samples) for samples in synthesiser.render(first, self._count)]

    def _begin(self, epoch_us: int) -> None:
        if absent := len(self._listen) - len(self._writers):
            _log.warning("%d gateways have not attached", absent)
        if self._epoch_file:
            write_epoch_us(self._epoch_file, epoch_us)
        self._epoch_us = epoch_us
        _log.info("starting a run of %.1f s at epoch %d", self._simulation.end_s, epoch_us)

    async def _connection(
        self, gateway: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        # The newer connection wins: the older may be one whose peer died without a word.
        if older := self._writers.get(gateway):
            older.transport.abort()
        writer.write(rtl_tcp.GREETING)
        self._writers[gateway] = writer
        fixed = {
            rtl_tcp.Code.CENTRE_HZ: self._band.centre_hz,
            rtl_tcp.Code.SAMPLE_RATE: self._band.sample_rate,
        }
        try:
            with suppress(OSError, asyncio.IncompleteReadError):
                while True:
                    command = await reader.readexactly(rtl_tcp.COMMAND.size)
                    code, value = rtl_tcp.COMMAND.unpack(command)
                    if fixed.get(code, value) != value:
                        drop("retuning", detail=f"asked for {value}, but it is {fixed[code]}")
        finally:
            if self._writers.get(gateway) is writer:
                del self._writers[gateway]
            writer.transport.abort()
