"""The client of the radio feed."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import closing

from hopweave.service.address import Address
from hopweave.service.backoff import Backoff
from hopweave.service.drops import drop
from hopweave.v1 import feed_pb2, forwarding_pb2
from hopweave.wire import feed
from hopweave.wire.forwarding import LATEST_US
from hopweave.wire.soft import Answered, Replicas, SoftAsks, SoftValues
from hopweave.wire.table import MalformedError, parse

_SILENCE_S = 10
# Larger buffers than this are mapped and unmapped for every read.
_READ_BYTES = 64 << 10
_BUSY_BYTES = 32 << 10
_MOST_AT_ONCE = _MOST_UNSENT = 1 << 20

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
        self._feed: _Feed | None = None

    def ask(self, asks: SoftAsks) -> None:
        """An ask that cannot be passed on is lost, and the controller repeats it."""
        connection, message = self._feed, forwarding_pb2.SoftAsks()
        if (
            self.attached
            and connection
            and connection.transport.get_write_buffer_size() < _MOST_UNSENT
        ):
            asks.write(message)
            connection.transport.write(feed.frame(message))

    def doze(self) -> None:
        """Leave what arrives to `poll`, until `watch`."""
        if self._feed and self.attached:
            self._feed.doze()

    def watch(self) -> None:
        if self._feed:
            self._feed.watch(True)

    def poll(self) -> None:
        if self._feed:
            self._feed.read()

    async def run(self) -> None:
        """Stay attached until cancelled."""
        backoff = Backoff(self._connect_timeout_s)
        while True:
            try:
                await self._listen(backoff)
            except MalformedError as error:
                drop("malformed_feed", detail=str(error))
                problem = str(error)
            except OSError as error:
                problem = error.strerror or f"it has said nothing for {_SILENCE_S} s"
                if isinstance(error, ConnectionResetError) and not self.attached:
                    problem = "it closed the connection, and may not know this EUI"
            problem = f"cannot use the radio feed at {self._address}: {problem}"
            if self.attached:
                _log.warning("%016x: %s", self._eui, problem)
            self.attached = False
            await backoff.failed(problem)

    async def _listen(self, backoff: Backoff) -> None:
        def received(frames: list[bytes]) -> None:
            if not self.attached:
                self._on_welcome(parse(feed_pb2.Welcome, frames.pop(0)))
                self.attached = True
                backoff.succeeded()
            if frames:
                self._on_frames(frames)

        loop = asyncio.get_running_loop()
        async with asyncio.timeout(_SILENCE_S):
            transport, _ = await loop.create_connection(asyncio.Protocol, *self._address)
        with closing(transport), closing(_Feed(transport, received)) as connection:
            transport.write(feed.frame(feed_pb2.Attach(eui=self._eui)))
            self._feed = connection
            try:
                await connection.until_lost()
            finally:
                self._feed = None


class _Feed:
    """It reads the socket itself, since a transport cannot be asked for what has arrived."""

    def __init__(
        self, transport: asyncio.Transport, deliver: Callable[[list[bytes]], None]
    ) -> None:
        transport.pause_reading()
        self.transport, self._deliver, self._pending = transport, deliver, bytearray()
        self._socket: socket.socket = transport.get_extra_info("socket").dup()
        self._loop, self._watched = asyncio.get_running_loop(), False
        self._heard_s, self._bytes_since_doze = self._loop.time(), 0
        self._lost: asyncio.Future[Exception] = self._loop.create_future()
        self.watch(True)

    def watch(self, wanted: bool) -> None:
        if wanted and not self._watched and not self._lost.done():
            self._loop.add_reader(self._socket.fileno(), self.read)
            self._watched = True
        elif self._watched and not wanted:
            self._loop.remove_reader(self._socket.fileno())
            self._watched = False

    def doze(self) -> None:
        """Not if so much is coming that the socket might fill."""
        self.watch(self._bytes_since_doze >= _BUSY_BYTES)
        self._bytes_since_doze = 0

    def read(self) -> None:
        try:
            while not self._lost.done():
                if not (data := self._socket.recv(_READ_BYTES)):
                    raise ConnectionResetError(0, "it closed the connection")
                self._pending += data
                self._bytes_since_doze += len(data)
                self._heard_s = self._loop.time()
                if len(data) < _READ_BYTES or len(self._pending) > _MOST_AT_ONCE:
                    break
        except BlockingIOError:
            pass
        except OSError as error:
            self._lose(error)
        try:
            if frames := feed.split_frames(self._pending):
                self._deliver(frames)
        except Exception as error:
            self._lose(error)

    async def until_lost(self) -> None:
        """A radio sends its clock even when it hears nothing, so a silent one has hung."""
        while (left_s := self._heard_s + _SILENCE_S - self._loop.time()) > 0:
            await asyncio.wait([self._lost], timeout=left_s)
            self.read()
            if self._lost.done():
                raise self._lost.result()
        raise TimeoutError

    def close(self) -> None:
        self._lose(ConnectionAbortedError())
        self._pending.clear()
        self._socket.close()

    def _lose(self, error: Exception) -> None:
        self.watch(False)
        if not self._lost.done():
            self._lost.set_result(error)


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
