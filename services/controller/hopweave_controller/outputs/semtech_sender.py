"""Send PUSH_DATA for every gateway from one socket. Like a packet forwarder, it never repeats.

It sends no PULL_DATA, which would draw the gateways' downlinks to the controller.
"""

import asyncio
import logging
import socket
import time
from contextlib import suppress
from operator import attrgetter
from typing import Any

from hopweave.service.address import Address
from hopweave.service.lifecycle import now_us
from hopweave_controller.outputs import semtech
from hopweave_controller.outputs.backlog import Backlog
from hopweave_controller.outputs.gateway_stats import INTERVAL_S, StatsSchedule
from hopweave_controller.outputs.pace import Pace

_PATIENCE_S = 3.0
_READS_PER_TURN = 256
_BUFFER_BYTES = 4 << 20

_log = logging.getLogger(__name__)


class SemtechSender:
    def __init__(
        self,
        server: Address,
        *,
        two_thirds: str,
        stats_interval_s: float = INTERVAL_S,
        patience_s: float = _PATIENCE_S,
    ) -> None:
        self._server, self._two_thirds, self._patience_s = server, two_thirds, patience_s
        self._socket: socket.socket | None = None
        self._peer: Any = None
        self._unanswered_since_s: float | None = None
        self._pace = Pace()
        self.backlog = Backlog("semtech_udp", patience_s, lane_of=attrgetter("gateway_eui"))
        self.stats = StatsSchedule(stats_interval_s)

    @property
    def ready(self) -> bool:
        # There is no window: a server that acknowledges nothing may still be listening.
        return self._socket is not None

    def transmit(self, limit: int) -> int:
        """One datagram for each gateway in turn. Statistics come first, as they cannot pile up."""
        if not self.ready:
            return 0
        now_s, sent = time.monotonic(), 0
        for eui in self.stats.due(now_s, limit):
            if self._pace.allows(eui, now_s):
                sent += self._push_stats(eui, now_s)
        while lanes := [eui for eui in self.backlog.lanes if self._pace.allows(eui, now_s)]:
            for eui in lanes:
                if sent >= limit:
                    return sent
                self._push_receptions(eui)
                sent += 1
        return sent

    async def run(self) -> None:
        """Look the server up, and again while it is silent: its name may have moved."""
        warned = False
        while True:
            silent_s = time.monotonic() - (self._unanswered_since_s or time.monotonic())
            if not self._socket or silent_s > self._patience_s:
                self._unanswered_since_s = None
                try:
                    await self._aim()
                    warned = False
                except OSError as error:
                    if not warned:
                        _log.warning("cannot send to %s: %s", self._server, error.strerror or error)
                    warned = True
            await asyncio.sleep(self._patience_s / 3)

    async def close(self, timeout_s: float = 0) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self._socket = self._peer = None

    def _push_stats(self, eui: int, now_s: float) -> bool:
        """The protocol cannot say that a gateway is offline, except by silence."""
        stats = self.stats.take(eui, now_s)
        if stats.shows_life:
            token, _ = self.backlog.take(0, eui)
            self._send(eui, semtech.stat_datagram(stats, token, now_us()))
        return stats.shows_life

    def _push_receptions(self, eui: int) -> None:
        rxpks = semtech.fill_datagram(self.backlog.queued(eui), now_us(), self._two_thirds)
        token, _ = self.backlog.take(len(rxpks), eui)
        self._send(eui, semtech.rxpk_datagram(eui, token, rxpks))
        if stats := self.stats.of(eui):
            stats.forwarded += len(rxpks)
            stats.datagrams += 1

    def _send(self, eui: int, datagram: bytes) -> None:
        # A datagram that the kernel refuses is lost as on the way, and goes unacknowledged.
        with suppress(OSError):
            if self._socket:
                self._socket.send(datagram)
        sent_s = time.monotonic()
        self._pace.note(eui, sent_s)
        self._unanswered_since_s = self._unanswered_since_s or sent_s

    async def _aim(self) -> None:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(*self._server, type=socket.SOCK_DGRAM)
        # UDP cannot tell which address works, and servers usually listen on 0.0.0.0.
        family, *_, peer = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if peer == self._peer:
            return
        opened = socket.socket(family, socket.SOCK_DGRAM)
        try:
            opened.setblocking(False)
            for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                opened.setsockopt(socket.SOL_SOCKET, buffer, _BUFFER_BYTES)
            opened.connect(peer)
        except OSError:
            opened.close()
            raise
        await self.close()
        self._socket, self._peer = opened, peer
        loop.add_reader(opened, self._read, opened)

    def _read(self, source: socket.socket) -> None:
        # asyncio's own transport reads one datagram a turn, and would fall behind the sending.
        with suppress(OSError):
            for _ in range(_READS_PER_TURN):
                if (token := semtech.acknowledged_token(source.recv(64))) is not None:
                    self._unanswered_since_s = None
                    receptions = self.backlog.acknowledge(token)
                    if receptions and (stats := self.stats.of(receptions[0].gateway_eui)):
                        stats.acknowledged += 1
