"""The one fake radio. It serves the feed, and its clock moves only when it is moved."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hopweave.service.address import Address
from hopweave.v1 import feed_pb2, forwarding_pb2
from hopweave.wire import feed
from hopweave.wire.feed import Bursts
from hopweave.wire.soft import SoftAsks
from hopweave.wire.table import MalformedError

_HEARTBEAT_S = 0.5
_STEP_US = 250_000
_MAX_ATTACH_BYTES = 1024


class FakeRadio:
    def __init__(self, welcome: Callable[[int], feed_pb2.Welcome], clock_us: int = 0) -> None:
        """`welcome` may refuse an EUI with MalformedError. Without a clock, use `play` alone."""
        self.clock_us = clock_us
        self.attachments = 0
        self.asks: list[SoftAsks] = []
        """What gateways have asked for. It is for the caller to answer."""
        self.refusal = ""
        """What was wrong with the last connection that was turned away."""
        self._welcome, self._on_air = welcome, Bursts.empty()
        self._writers: dict[int, asyncio.StreamWriter] = {}
        self._mid_frame = False

    async def serve(self, address: Address) -> None:
        server = await asyncio.start_server(self._accept, *address)
        try:
            while True:
                await asyncio.sleep(_HEARTBEAT_S)
                if not self._mid_frame:
                    self.write(self._heartbeat())
        finally:
            server.close()
            self.hang_up()

    def play(self, eui: int, bursts: Bursts, clock_us: int) -> None:
        """Send one gateway these bursts at once, by a clock of the caller's."""
        self._writers[eui].write(feed.bursts_frame(bursts, clock_us))

    def transmit(self, *bursts: Bursts) -> None:
        """Put bursts on the air. The gateway gets each once the clock has passed its end."""
        self._on_air = Bursts.concatenate([self._on_air, *bursts])
        assert (self._on_air.end_us > self.clock_us).all(), "a radio never goes back on its clock"

    def advance(self, to_us: int) -> None:
        self.write(b"".join(map(feed.frame, self.messages_until(to_us))))

    def set_back(self, by_us: int) -> None:
        self.clock_us, self._on_air = self.clock_us - by_us, Bursts.empty()
        self.write(self._heartbeat())

    def messages_until(self, to_us: int) -> list[feed_pb2.Bursts]:
        """Move the clock on, and leave it to the caller to send what the radio would have."""
        messages = []
        while self.clock_us < to_us:
            self.clock_us = min(self.clock_us + _STEP_US, to_us)
            ended = self._on_air.end_us <= self.clock_us
            bursts, self._on_air = self._on_air[ended], self._on_air[~ended]
            messages.append(feed_pb2.Bursts(clock_us=self.clock_us))
            bursts[np.argsort(bursts.end_us, kind="stable")].write(messages[-1])
        return messages

    def write(self, data: bytes) -> None:
        for writer in self._writers.values():
            if not writer.is_closing():
                writer.write(data)

    async def trickle(self, data: bytes, piece_bytes: int) -> None:
        """Write with pauses, so that the pieces are likely to be read one by one."""
        self._mid_frame = True
        try:
            for at in range(0, len(data), piece_bytes):
                self.write(data[at : at + piece_bytes])
                await asyncio.sleep(0.002)
        finally:
            self._mid_frame = False

    def hang_up(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def _heartbeat(self) -> bytes:
        return feed.bursts_frame(None, self.clock_us) if self.clock_us else b""

    async def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            eui = (await feed.read_message(reader, feed_pb2.Attach, _MAX_ATTACH_BYTES)).eui
            writer.write(feed.frame(self._welcome(eui)) + self._heartbeat())
        except MalformedError as error:
            self.refusal = str(error)
            writer.close()
        except (asyncio.IncompleteReadError, OSError):
            writer.close()
        else:
            if eui in self._writers:
                self._writers[eui].close()
            self._writers[eui] = writer
            self.attachments += 1
            with suppress(MalformedError, asyncio.IncompleteReadError, OSError):
                while True:
                    asks = await feed.read_message(reader, forwarding_pb2.SoftAsks)
                    self.asks.append(SoftAsks.read(asks))
