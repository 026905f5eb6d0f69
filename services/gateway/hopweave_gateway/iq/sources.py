"""Where samples come from. Each source has a thread, to note arrivals while others work."""

import logging
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from queue import SimpleQueue

from hopweave.errors import HopweaveError
from hopweave.receiver.iq import rtl_tcp
from hopweave.receiver.iq.formats import CU8
from hopweave.receiver.iq.recording import Recording
from hopweave.service.address import Address
from hopweave.service.drops import drop
from hopweave.service.lifecycle import now_us
from hopweave_gateway.iq.timebase import Block

_QUEUE_S = 10
_SILENCE_S, _RETRY_S = 5, 0.5
_READ_BYTES = 1 << 18
_BACKLOG_S = 8.0
"""What a radio's tool may have saved up before its pipe is first read."""
_FASTEST_CRYSTAL = 1 + 300e-6
_PIECE_S = 0.1

_log = logging.getLogger(__name__)


class Source(ABC):
    def __init__(self, sample_rate: float) -> None:
        self.sample_rate = sample_rate
        self.connected = False
        self._waits = False
        """Whether the samples can wait for a receiver that is behind, as a recording's can."""
        self._queue = SimpleQueue[Block | Exception | None]()
        self._given = self._taken = 0
        self._stopped = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def take(self) -> Block | None:
        """The next block, if one is waiting. Raises EOFError after the last."""
        if self._queue.empty():
            return None
        if isinstance(item := self._queue.get(), Block):
            self._taken += len(item.samples)
            return item
        raise item or EOFError

    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    def _run(self) -> None:
        skipped: int | None = 0
        try:
            for block in self._blocks():
                while self._waits and self._is_full() and not self._stopped.wait(_PIECE_S):
                    pass
                if self._stopped.is_set():
                    return
                skipped = None if block.skipped is None else skipped
                if self._is_full():
                    drop("samples_skipped", len(block.samples), "the receiver cannot keep up")
                    skipped = None if skipped is None else skipped + len(block.samples)
                else:
                    self._given += len(block.samples)
                    self._queue.put(block._replace(skipped=skipped))
                    skipped = 0
            self._queue.put(None)
        except Exception as error:
            self._queue.put(error)

    def _is_full(self) -> bool:
        return self._given - self._taken > _QUEUE_S * self.sample_rate


class RecordingSource(Source):
    """A file is played in real time. So is a pipe that turns out to be faster than any radio."""

    def __init__(self, recording: Recording) -> None:
        super().__init__(recording.sample_rate)
        self._recording, self._waits, self.connected = recording, recording.is_file, True

    def _blocks(self) -> Iterator[Block]:
        zero_us = now_us() - (0 if self._waits else round(_BACKLOG_S * 1e6))
        count, step = 0, round(_PIECE_S * self.sample_rate)
        for samples in self._recording.blocks():
            arrived_us = now_us()
            for first in range(0, len(samples), step):
                piece = samples[first : first + step]
                count += len(piece)
                elapsed_us = round(count / self.sample_rate * 1e6)
                self._waits |= elapsed_us > (arrived_us - zero_us) * _FASTEST_CRYSTAL
                if self._waits:
                    arrived_us = zero_us + elapsed_us
                    self._stopped.wait((arrived_us - now_us()) / 1e6)
                yield Block(piece, arrived_us)


class RtlTcpSource(Source):
    """It connects again for as long as it takes, once the server has answered at all."""

    def __init__(
        self,
        address: Address,
        *,
        sample_rate: float,
        centre_hz: float,
        gain_db: float | None,
        connect_timeout_s: float,
    ) -> None:
        super().__init__(sample_rate)
        self._address, self._connect_timeout_s = address, connect_timeout_s
        self._tuning = rtl_tcp.tuning(centre_hz, sample_rate, gain_db)

    def _blocks(self) -> Iterator[Block]:
        deadline_s = self._connect_timeout_s and time.monotonic() + self._connect_timeout_s
        while not self._stopped.is_set():
            try:
                with socket.create_connection(
                    (self._address.host, self._address.port), _SILENCE_S
                ) as link:
                    yield from self._read(link)
                problem = "it closed the connection"
            except OSError as error:
                problem = error.strerror or f"it has sent nothing for {_SILENCE_S} s"
            problem = f"cannot use the rtl_tcp server at {self._address}: {problem}"
            if self.connected:
                _log.warning("%s", problem)
                self.connected, deadline_s = False, 0
            if deadline_s and time.monotonic() > deadline_s:
                raise HopweaveError(problem)
            self._stopped.wait(_RETRY_S)

    def _read(self, link: socket.socket) -> Iterator[Block]:
        with link.makefile("rb") as stream:
            if not (greeting := stream.read(len(rtl_tcp.GREETING))):
                return
            if not greeting.startswith(rtl_tcp.MAGIC):
                raise ConnectionError(0, "it does not greet as rtl_tcp does")
            link.sendall(self._tuning)
            self.connected, held = True, b""
            skipped: int | None = None
            while data := stream.read1(_READ_BYTES):
                arrived_us, data = now_us(), held + data
                held = data[len(data) - len(data) % CU8.size :]
                yield Block(CU8.decode(data), arrived_us, skipped)
                skipped = 0
