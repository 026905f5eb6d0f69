"""One MQTT connection: an aiomqtt client with a clean session, which is used once.

aiomqtt connects, subscribes, reads and disconnects. Its public methods keep back the limits in
CONNACK and the refusals in PUBACK, and cost a task or more for each message. So this class takes
over the callbacks that aiomqtt gives to paho, and hands publications to aiomqtt's paho client.
Those are not public, which is why aiomqtt and paho are each held to one minor version.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, cast

import aiomqtt
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from hopweave.mqtt.aliases import IncomingAliases, OutgoingAliases
from hopweave.mqtt.broker import Broker, explain
from hopweave.mqtt.limits import Limits
from hopweave.mqtt.liveness import Liveness
from hopweave.mqtt.outbox import Outbox, Publication
from hopweave.mqtt.shortcuts import take_shortcuts
from hopweave.mqtt.stream import Stream

RECEIVE_MAXIMUM = 5000
"""What the broker may send ahead of our acknowledgements. Mosquitto would stop at 20."""

_HANDSHAKE_S = 8
_BUSY_BYTES = 32 << 10

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class Will(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Delivery(NamedTuple):
    topic: str
    payload: bytes


class RefusedError(ConnectionError):
    """The broker and the client understood each other, and one would not have the other."""


class Connection(aiomqtt.Client):
    """Its coroutines raise OSError. ConnectionResetError may mean that the version is wrong."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        *,
        version_5: bool,
        keepalive_s: int,
        on_message: Callable[[Delivery], None] = lambda _: None,
        will: aiomqtt.Will | None = None,
        with_properties: bool = False,
    ) -> None:
        super().__init__(
            *broker.address,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            identifier=client_id,
            protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
            keepalive=keepalive_s,
            will=will,
            properties=_requests() if with_properties else None,
            timeout=_HANDSHAKE_S,
            # paho cannot change its window after CONNACK, so the outbox keeps it.
            max_inflight_messages=0,
        )
        self._client.disable_logger()
        take_shortcuts(self._client, version_5=version_5, deliver=self._received)
        self._version_5, self._deliver = version_5, on_message
        self._stream: Stream | None = None
        self._liveness: Liveness | None = None
        self._incoming, self._outgoing = IncomingAliases(), OutgoingAliases(0)
        self._dozing = self._was_busy = False
        self._is_stuck = False
        """Whether it is waiting for room in the socket."""
        self.limits = Limits()
        self.outbox = Outbox(self._send, self.limits.receive_maximum)
        self.ended: asyncio.Future[OSError] = self._loop.create_future()
        """Its result is the reason."""
        self._disconnected.add_done_callback(self._on_aiomqtt_failure)

    async def open(self) -> None:
        try:
            await self._unless_ended(self.__aenter__())
        except BaseException:
            self.abort()
            raise

    async def listen(self, filters: Sequence[str], qos: int) -> None:
        reasons = await self._unless_ended(self.subscribe([(topic, qos) for topic in filters]))
        for topic, reason in zip(filters, cast(list[ReasonCode], reasons), strict=False):
            if reason.is_failure:
                raise RefusedError(f"may not subscribe to {topic}: {reason}")

    async def stop_listening(self, filters: list[str]) -> None:
        self.watch()
        await self._unless_ended(self.unsubscribe(filters))

    def doze(self) -> None:
        """Wake for nothing that arrives, unless that could hold up the broker or a message."""
        busy, self._was_busy = self._was_busy or self.outbox.is_blocked, False
        if busy:
            self.watch()
        elif self._stream and not (self._dozing or self.ended.done()):
            self._dozing = True
            self._loop.remove_reader(self._stream.fileno())

    def watch(self) -> None:
        if self._stream and self._dozing and not self.ended.done():
            self._dozing = False
            self._loop.add_reader(self._stream.fileno(), self._read)

    def poll(self) -> None:
        """Read what has arrived while it dozed."""
        if self._dozing and not self.ended.done():
            self._read()

    async def close(self) -> None:
        """Say goodbye, so that the broker does not publish the will."""
        try:
            self.watch()
            if not self.ended.done():
                with suppress(OSError):
                    await self._unless_ended(self.__aexit__(None, None, None))
        finally:
            self.abort()

    def abort(self, reason: str = "the connection was closed") -> None:
        """Hang up. The broker publishes the will."""
        self._end(ConnectionAbortedError(reason))
        if self._stream:
            self._stream.abort()
        # Until CONNACK another thread may have the socket. paho then closes it on reading its end.
        if self._liveness:
            self._client._sock_close()

    async def _unless_ended(self, request: Coroutine[Any, Any, _T]) -> _T:
        """aiomqtt would wait out its timeout for an answer on a connection that has closed.

        Its waits can also swallow a cancellation on Python 3.11, so they get a task of their own.
        """
        answer = asyncio.create_task(request)
        answer.add_done_callback(lambda task: task.cancelled() or task.exception())
        try:
            either: list[asyncio.Future[Any]] = [answer, self.ended]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if self.ended.done():
                raise self.ended.result()
            return answer.result()
        except aiomqtt.MqttError as error:
            cause = error.__context__
            if isinstance(cause, OSError) and not isinstance(cause, TimeoutError):
                raise _explained(cause) from None
            raise TimeoutError("no answer") from None
        finally:
            answer.cancel()

    def _end(self, reason: OSError) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)
            self.outbox.close()
            if self._liveness:
                self._liveness.stop()

    def _send(self, message: Publication) -> paho.MQTTMessageInfo:
        topic, alias = self._outgoing.shorten(message.topic)
        if message.qos and self._liveness and not self.outbox.unacknowledged:
            self._liveness.expect_answer()
        while True:
            sent = self._client.publish(topic, message.payload, message.qos, message.retain, alias)
            # Packet ids go round, and paho turns down one that is still in use.
            if sent.rc != paho.MQTT_ERR_QUEUE_SIZE:
                return sent

    def _received(self, topic: str, alias: int, payload: bytes) -> None:
        if alias:
            topic = self._incoming.resolve(topic, alias)
        if not topic:
            self._end(ConnectionAbortedError("it used a Topic Alias that it had not defined"))
            return
        try:
            self._deliver(Delivery(topic, payload))
        except Exception:
            _log.exception("failed on a message on %r", topic[:200])

    def _read(self) -> None:
        client, stream = self._client, self._stream
        assert stream
        if (size := stream.read_ahead()) is None:
            return
        queued = len(client._out_packet)
        try:
            client.loop_read()
            while stream.pending() and client.socket():
                client.loop_read()
        except Exception as error:
            self._end(ConnectionResetError(f"cannot read its answer: {error!r}"))
        # A broker sends only as much as the socket holds, and so many ahead of acknowledgements.
        if size >= _BUSY_BYTES or len(client._out_packet) > queued:
            self._was_busy = True
            self.watch()

    def _rouse(self) -> None:
        self.poll()
        self.watch()

    def _write(self) -> None:
        client = self._client
        # paho would make up a PUBACK for each message at QoS 0, which costs more than sending it.
        client.on_publish = None
        client.loop_write()
        client.on_publish = self._on_publish
        if client.want_write() and (stream := client.socket()):
            self._is_stuck = True
            self._loop.add_writer(stream.fileno(), self._write)
        if self.outbox.is_blocked:
            self.watch()
        self.outbox.written()

    # What follows overrides aiomqtt's callbacks.

    def _on_socket_open(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        """This runs in the thread that connects, which a cancellation does not stop."""
        self._stream = Stream(cast(socket.socket, sock), client.want_write)
        client._sock = cast(socket.socket, self._stream)
        if self.ended.done():
            self._stream.abort()
        super()._on_socket_open(client, userdata, sock)

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        """Write at the end of this turn. aiomqtt takes three turns and five system calls."""
        if self._liveness:
            self._loop.call_soon(self._write)
        else:
            self._loop.call_soon_threadsafe(self._write)

    def _on_socket_unregister_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        """There is seldom a writer to remove, and asyncio is slow to find that out."""
        if self._is_stuck:
            self._is_stuck = False
            self._loop.remove_writer(sock.fileno())

    async def _misc_loop(self) -> None:
        """aiomqtt would wake each connection every second. `Liveness` knows when it is needed."""

    def _on_connect(
        self,
        client: paho.Client,
        userdata: Any,
        flags: paho.ConnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        if reason_code.is_failure:
            self._end(_refusal(reason_code))
        elif self._stream and not self._liveness and not self.ended.done():
            if self._version_5:
                self.limits = Limits.announced(properties)
            self._outgoing = OutgoingAliases(self.limits.aliases)
            self.outbox = Outbox(self._send, self.limits.receive_maximum)
            self._liveness = Liveness(client, self._stream, self.outbox, self.abort, self._rouse)
            super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self,
        client: paho.Client,
        userdata: Any,
        flags: paho.DisconnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        if reason_code == "Session taken over":
            self._end(ConnectionAbortedError("another client has connected with the same id"))
        elif flags.is_disconnect_packet_from_server or reason_code == "Keep alive timeout":
            self._end(ConnectionAbortedError(str(reason_code)))
        elif self._stream and self._stream.error:
            self._end(_explained(self._stream.error))
        else:
            self._end(ConnectionResetError("the connection was closed"))
        if not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_aiomqtt_failure(self, disconnected: asyncio.Future[None]) -> None:
        """aiomqtt leaves here whatever paho raises while it reads."""
        if not disconnected.cancelled() and (error := disconnected.exception()):
            self._end(ConnectionResetError(f"cannot read its answer: {error!r}"))

    def _on_message(self, client: paho.Client, userdata: Any, message: paho.MQTTMessage) -> None:
        alias = getattr(message.properties, "TopicAlias", 0)
        self._received(message.topic, alias, bytes(message.payload))

    def _on_publish(
        self,
        client: paho.Client,
        userdata: Any,
        mid: int,
        reason_code: ReasonCode,
        properties: Properties,
    ) -> None:
        self.outbox.answered(mid, str(reason_code) if reason_code.is_failure else None)


def _requests() -> Properties:
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.ReceiveMaximum = RECEIVE_MAXIMUM
    properties.TopicAliasMaximum = IncomingAliases.ALLOWED
    return properties


def _refusal(reason: ReasonCode) -> OSError:
    if reason in ("Bad user name or password", "Not authorized", "Banned"):
        return RefusedError(f"refused: {reason}")
    if reason in ("Unsupported protocol version", "Retain not supported", "QoS not supported"):
        return ConnectionResetError(f"refused: {reason}")
    return ConnectionAbortedError(f"refused: {reason}")


def _explained(error: OSError) -> OSError:
    advice = explain(error) if isinstance(error, ssl.SSLError) else None
    return RefusedError(advice) if advice else error
