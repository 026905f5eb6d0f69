"""The client of the radio feed."""

import asyncio
import logging
from collections.abc import Callable

from hopweave.service.address import Address
from hopweave.service.backoff import Backoff
from hopweave.service.drops import drop
from hopweave.v1 import feed_pb2, forwarding_pb2
from hopweave.wire import feed
from hopweave.wire.forwarding import LATEST_US
from hopweave.wire.soft import Answered, Replicas, SoftAsks, SoftValues
from hopweave.wire.table import MalformedError, parse

_SILENCE_S = 10
_READ_BYTES = 1 << 20

_log = logging.getLogger(__name__)


class RadioClient:
    def __init__(
        self,
        address: Address,
        eui: int,
        *,
        on_welcome: Callable[[feed_pb2.Welcome], None],
        on_frames: Callable[[list[bytes]], None],
        connect_timeout_s: float,
    ) -> None:
        self._address, self._eui = address, eui
        self._on_welcome, self._on_frames = on_welcome, on_frames
        self._connect_timeout_s = connect_timeout_s
        self.attached = False
        self._writer: asyncio.StreamWriter | None = None

    def ask(self, asks: SoftAsks) -> None:
        """An ask that cannot be passed on is lost, and the controller repeats it."""
        writer, message = self._writer, forwarding_pb2.SoftAsks()
        if writer and writer.transport.get_write_buffer_size() < _READ_BYTES:
            asks.write(message)
            writer.write(feed.frame(message))

    async def run(self) -> None:
        """Stay attached until cancelled."""
        backoff = Backoff(self._connect_timeout_s)
        while True:
            try:
                await self._listen(backoff)
            except MalformedError as error:
                drop("malformed_feed", detail=str(error))
                problem = str(error)
            except asyncio.IncompleteReadError:
                problem = "it closed the connection, and may not know this EUI"
            except OSError as error:
                problem = error.strerror or f"it has said nothing for {_SILENCE_S} s"
            problem = f"cannot use the radio feed at {self._address}: {problem}"
            if self.attached:
                _log.warning("%016x: %s", self._eui, problem)
            self.attached = False
            await backoff.failed(problem)

    async def _listen(self, backoff: Backoff) -> None:
        async with asyncio.timeout(_SILENCE_S):
            reader, writer = await asyncio.open_connection(*self._address, limit=_READ_BYTES)
        try:
            writer.write(feed.frame(feed_pb2.Attach(eui=self._eui)))
            async with asyncio.timeout(_SILENCE_S):
                self._on_welcome(await feed.read_message(reader, feed_pb2.Welcome))
            self.attached, self._writer = True, writer
            backoff.succeeded()
            await self._read(reader)
        finally:
            self._writer = None
            writer.close()

    async def _read(self, reader: asyncio.StreamReader) -> None:
        """A radio sends its clock even when it hears nothing, so a silent one has hung."""
        loop, pending = asyncio.get_running_loop(), bytearray()
        renew_s = 0.0
        async with asyncio.timeout(_SILENCE_S) as deadline:
            while data := await reader.read(_READ_BYTES):
                # Moving the deadline costs more than a frame does.
                if (now_s := loop.time()) >= renew_s:
                    renew_s = now_s + 1
                    deadline.reschedule(renew_s + _SILENCE_S)
                pending += data
                self._on_frames(feed.split_frames(pending))
        raise ConnectionResetError(0, "it closed the connection")


def read_bursts(
    frames: list[bytes], on_soft: Callable[[SoftValues, Answered, Replicas], None] | None = None
) -> tuple[feed.Bursts, int] | None:
    """The bursts of several frames as one table, and the radio's clock at the last."""
    messages, rows = [], []
    for data in frames:
        try:
            message = parse(feed_pb2.Bursts, data)
            if message.clock_us >= LATEST_US:
                raise MalformedError("Bursts.clock_us is out of range")
            rows.append(feed.Bursts.count_rows(message))
            messages.append(message)
            if on_soft and (
                message.answered or message.HasField("soft") or message.HasField("replicas")
            ):
                values, replicas = SoftValues.read(message.soft), Replicas.read(message.replicas)
                on_soft(values, Answered.read(message), replicas)
        except MalformedError as error:
            drop("malformed_feed", detail=str(error))
    return (feed.Bursts.read_many(messages, rows), messages[-1].clock_us) if messages else None
