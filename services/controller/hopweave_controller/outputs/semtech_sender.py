"""Send PUSH_DATA for every gateway from one socket, and wait out a server's absence.

It sends no PULL_DATA, which would draw the gateways' downlinks to the controller.
"""

import asyncio
import logging
import math
import random
import socket
import time
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from hopweave.service.address import Address
from hopweave.service.lifecycle import now_us
from hopweave_controller.outputs import semtech
from hopweave_controller.outputs.backlog import CATCH_UP_SPEED, Backlog
from hopweave_controller.outputs.gateway_stats import INTERVAL_S, StatsSchedule
from hopweave_controller.outputs.pace import Pace

_PATIENCE_S = 3.0
_MOST_SENDS = 3
_READS_PER_TURN = 256
_BUFFER_BYTES = 4 << 20

_log = logging.getLogger(__name__)


class SemtechSender:
    """A server is away when it answers nothing any more, or its host refuses the datagrams.

    One that has never done either may be listening in silence, and gets everything once.
    """

    def __init__(
        self,
        server: Address,
        *,
        two_thirds: str,
        stats_interval_s: float = INTERVAL_S,
        catch_up_speed: float = CATCH_UP_SPEED,
        patience_s: float = _PATIENCE_S,
    ) -> None:
        self._server, self._two_thirds, self._patience_s = server, two_thirds, patience_s
        self._socket: socket.socket | None = None
        self._peer: Any = None
        self._answered_s, self._responsive = -math.inf, False
        self._silent, self._away = asyncio.Event(), False
        self._wake: Callable[[], None] = lambda: None
        self._pace = Pace()
        self.backlog = Backlog(
            "semtech_udp", catch_up_speed=catch_up_speed, lane_of=attrgetter("gateway_eui")
        )
        self.stats = StatsSchedule(stats_interval_s)

    @property
    def ready(self) -> bool:
        return self._socket is not None and not self._away

    @property
    def next_s(self) -> float:
        if not self.ready:
            return math.inf
        overdue_s = self.backlog.first_sent_s + self._patience_s
        return 0 if self.backlog.lanes else min(self.stats.next_s, overdue_s)

    def transmit(self, now_s: float, limit: int) -> int:
        """One datagram for each gateway in turn. Statistics come first, as they cannot pile up."""
        if self.backlog.first_sent_s + self._patience_s <= now_s:
            self._recall(now_s)
        if not self.ready:
            return 0
        sent, allows = 0, self._pace.allows
        for eui in self.stats.due(now_s, limit):
            if allows(eui, now_s):
                self._push_stats(eui, now_s)
                sent += 1
        while lanes := [eui for eui in self.backlog.ready_lanes(now_s) if allows(eui, now_s)]:
            for eui in lanes:
                if sent >= limit:
                    return sent
                self._push_receptions(eui, now_s)
                sent += 1
        return sent

    async def run(self, wake: Callable[[], None]) -> None:
        """Look the server up, and again while it is silent: its name may have moved."""
        self._wake, warned = wake, False
        while True:
            self._silent.clear()
            try:
                await self._aim()
                warned = False
            except OSError as error:
                if not warned:
                    _log.warning("cannot send to %s: %s", self._server, error.strerror or error)
                warned = True
            if self._away:
                self._probe()
            await asyncio.sleep(self._patience_s / 3)
            if self.ready:
                await self._silent.wait()

    async def close(self, timeout_s: float = 0) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self._socket = self._peer = None

    def _recall(self, now_s: float) -> None:
        if self._answered_s < self.backlog.first_sent_s:
            self._silent.set()
            self._away = self._responsive
        if self._away:
            _log.warning("%s does not answer: its uplinks wait until it does", self._server)
        sent_by_s = math.inf if self._away else now_s - self._patience_s
        self.backlog.recall(sent_by_s, _MOST_SENDS if self._responsive else 1)

    def _probe(self) -> None:
        """An empty datagram. Any gateway will do, as a server may ignore some and not others."""
        now_s = time.monotonic()
        if euis := self.backlog.lanes or self.stats.due(now_s, 1):
            eui, token = random.choice(euis), self.backlog.take(0, now_s)
            self._send(eui, semtech.rxpk_datagram(eui, token, []))

    def _push_stats(self, eui: int, now_s: float) -> None:
        """The protocol cannot say that a gateway is offline, except by silence."""
        stats = self.stats.take(eui, now_s)
        if stats.shows_life:
            self._send(eui, semtech.stat_datagram(stats, self.backlog.take(0, now_s), now_us()))

    def _push_receptions(self, eui: int, now_s: float) -> None:
        rxpks = semtech.fill_datagram(self.backlog.ready(eui), now_us(), self._two_thirds)
        token = self.backlog.take(len(rxpks), now_s, eui)
        self._send(eui, semtech.rxpk_datagram(eui, token, rxpks))
        if stats := self.stats.of(eui):
            stats.forwarded += len(rxpks)
            stats.datagrams += 1

    def _send(self, eui: int, datagram: bytes) -> None:
        # A datagram that the kernel refuses is lost as on the way, and goes unacknowledged.
        try:
            if self._socket:
                self._socket.send(datagram)
        except OSError as error:
            self._failed(error)
        self._pace.note(eui, time.monotonic())

    def _failed(self, error: OSError) -> None:
        self._responsive |= not isinstance(error, BlockingIOError)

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
        self._resume()

    def _read(self, source: socket.socket) -> None:
        # asyncio's own transport reads one datagram a turn, and would fall behind the sending.
        try:
            for _ in range(_READS_PER_TURN):
                if (token := semtech.acknowledged_token(source.recv(64))) is not None:
                    self._acknowledged(token)
        except OSError as error:
            self._failed(error)

    def _acknowledged(self, token: int) -> None:
        self._answered_s, self._responsive = time.monotonic(), True
        receptions = self.backlog.acknowledge(token)
        if receptions and (stats := self.stats.of(receptions[0].gateway_eui)):
            stats.acknowledged += 1
        if self._away:
            _log.info("%s answers again", self._server)
            self._away = False
            self._resume()

    def _resume(self) -> None:
        self.backlog.rewind(time.monotonic())
        self.stats.repeat_states()
        self._wake()
