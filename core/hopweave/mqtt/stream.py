"""A buffer between paho and its socket.

paho makes three system calls to read a packet and one to write it. Here all that has arrived is
read at once, and packets that are queued together leave in one TCP segment and one TLS record.
"""

import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

PATIENCE_S = 10
"""How long something that was sent may go unanswered before the connection is given up."""

_READ_BYTES = 64 << 10
_WRITE_BYTES = 16 << 10
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Stream:
    """It has the methods of a non-blocking socket that paho and aiomqtt call."""

    def __init__(self, raw: socket.socket, more_to_send: Callable[[], bool]) -> None:
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if option := getattr(socket, "TCP_USER_TIMEOUT", None):
            raw.setsockopt(socket.IPPROTO_TCP, option, int(PATIENCE_S * 1000))
        self._raw, self._more_to_send = raw, more_to_send
        self._arrived, self._taken = b"", 0
        self._gathered = bytearray()
        self._read_this_turn = self._aborted = False
        self.read_s = self.written_s = time.monotonic()
        self.error: OSError | None = None
        """Why it failed, which paho does not pass on."""

    def fileno(self) -> int:
        return self._raw.fileno()

    def pending(self) -> int:
        """aiomqtt reads packets until this is 0, and then lets the event loop take a turn."""
        left = len(self._arrived) - self._taken
        self._read_this_turn = left > 0
        return left

    def read_ahead(self) -> int | None:
        """How much there is to take: 0 if it has closed, and None if nothing has come."""
        try:
            if self._taken == len(self._arrived) and not self._aborted:
                self._fill()
        except _WOULD_BLOCK:
            return None
        except OSError:
            self._arrived = b""
        if not self._arrived:
            self.abort()
        return len(self._arrived) - self._taken

    def recv(self, size: int) -> bytes:
        if self._taken == len(self._arrived) and not self._aborted:
            self._fill()
        data = self._arrived[self._taken : self._taken + size]
        self._taken += len(data)
        return data

    def send(self, packet: bytes) -> int:
        """Bytes are held back only while paho has more, so it always comes back for them."""
        held = len(self._gathered)
        if held + len(packet) < _WRITE_BYTES and self._more_to_send():
            self._gathered += packet
            return len(packet)
        try:
            sent = self._raw.send(self._gathered + packet if held else packet)
        except OSError as error:
            self._note(error)
            raise
        self.written_s = time.monotonic()
        del self._gathered[:sent]
        if sent <= held:
            raise BlockingIOError
        return sent - held

    def abort(self) -> None:
        """From now on it reads as if the broker had closed it. Safe while paho is connecting."""
        self._aborted, self._arrived, self._taken = True, b"", 0
        with suppress(OSError):
            socket.socket.shutdown(self._raw, socket.SHUT_RDWR)

    def close(self) -> None:
        if self._gathered:
            with suppress(OSError):
                self._raw.send(self._gathered)
        self._raw.close()

    def _fill(self) -> None:
        # Once a turn, or a flood of messages would keep the loop from everything else.
        if self._read_this_turn:
            raise BlockingIOError
        try:
            data = self._raw.recv(_READ_BYTES)
        except OSError as error:
            self._note(error)
            raise
        if isinstance(self._raw, ssl.SSLSocket):
            data = self._with_further_records(data)
        self._arrived, self._taken = data, 0
        self._read_this_turn, self.read_s = True, time.monotonic()

    def _with_further_records(self, first: bytes) -> bytes:
        """TLS gives one record a call. An error is met again on the next turn."""
        records, size = [first], len(first)
        with suppress(OSError):
            while records[-1] and size < _READ_BYTES:
                records.append(self._raw.recv(_READ_BYTES))
                size += len(records[-1])
        return b"".join(records)

    def _note(self, error: OSError) -> None:
        if not isinstance(error, _WOULD_BLOCK):
            self.error = self.error or error
