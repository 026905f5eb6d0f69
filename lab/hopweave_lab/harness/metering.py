"""Connections that stand for a gateway's backhaul, and the count of what crosses them."""

import asyncio
import socket
from asyncio import StreamReader, StreamWriter
from collections.abc import Callable

from hopweave.mqtt.broker import Broker
from hopweave.service.lifecycle import now_us
from hopweave_lab.harness.tcp_counts import Flow, Flows, Segments, limit_segments, read_flows


async def open_to(broker: Broker) -> tuple[StreamReader, StreamWriter]:
    """A connection with Ethernet's segment size, and TLS if the broker wants it."""
    loop, (host, port) = asyncio.get_running_loop(), broker.address
    failure = OSError(f"{host} has no address")
    for family, kind, protocol, _, address in await loop.getaddrinfo(
        host, port, type=socket.SOCK_STREAM
    ):
        connection = socket.socket(family, kind, protocol)
        try:
            connection.setblocking(False)
            limit_segments(connection)
            await loop.sock_connect(connection, address)
            return await asyncio.open_connection(
                sock=connection, ssl=broker.tls, server_hostname=host if broker.tls else None
            )
        except BaseException as error:
            connection.close()
            if not isinstance(error, OSError):
                raise
            failure = error
    raise failure


class Meter:
    """It counts a connection to the broker, or the two halves of one that is relayed.

    The relay's delay lies between the halves, so on each half only the far end acknowledges as it
    would on a real link: it gets and sends data at the right times. Each direction's segments are
    therefore counted on the half where the real gateway, or the real broker, sent them.
    """

    def __init__(
        self,
        on_segments: Callable[[Segments], None],
        to_broker: StreamWriter,
        to_gateway: StreamWriter | None = None,
    ) -> None:
        self._on_segments = on_segments
        self._sockets = [end.get_extra_info("socket") for end in (to_broker, to_gateway) if end]
        self._tls = to_broker.get_extra_info("ssl_object") is not None
        self._latest: list[Flows | None] = [None] * len(self._sockets)
        self._up = self._down = Flow()
        self.sample()

    def sample(self) -> None:
        # A half that has been reset keeps its last counts.
        pairs = zip(self._sockets, self._latest, strict=True)
        self._latest = [read_flows(connection) or last for connection, last in pairs]
        at_broker, at_gateway = self._latest[0], self._latest[-1]
        if at_broker is None or at_gateway is None:
            return
        up, down = at_broker
        if len(self._latest) > 1:
            # Only the broker's half has TLS, with a record for each piece that the gateway wrote.
            payload_bytes = (up if self._tls else at_gateway.received).payload_bytes
            up = at_gateway.received._replace(payload_bytes=payload_bytes)
        if (up, down) != (self._up, self._down):
            news = Segments(now_us(), up.less(self._up), down.less(self._down), self._tls)
            self._up, self._down = up, down
            self._on_segments(news)
