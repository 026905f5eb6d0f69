"""The I/O around agents: the radio feed in, and MQTT both ways."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from prometheus_client import Counter, Gauge

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.connection import Delivery, Will
from hopweave.mqtt.identity import client_id
from hopweave.mqtt.link import Link
from hopweave.phy import reconstruction
from hopweave.policy import KEEPALIVE_S, Policy, short_lookback_ms
from hopweave.service.address import Address
from hopweave.service.lifecycle import running, steady_us
from hopweave.v1.feed_pb2 import Welcome
from hopweave.v1.forwarding_pb2 import Correction, Status
from hopweave.v1.position_pb2 import Position
from hopweave.wire.forwarding import FEATURES, Orders
from hopweave.wire.topics import Topics, format_eui
from hopweave_gateway import correction, headers, lookback
from hopweave_gateway.agent import Agent, AgentSettings
from hopweave_gateway.lookback import LookbackBuffer
from hopweave_gateway.radio import RadioClient, read_bursts
from hopweave_gateway.tracker import Tracker

# With this many messages unacknowledged, reports stay in the outbox, which sheds its oldest.
_CONGESTED = 1000
_RETRY_US = 50_000
_HELD_BYTES = 1 << 20

_bytes = Counter("hopweave_gateway_payload_bytes", "MQTT payload bytes.", ["direction"])
_bytes_up, _bytes_down = _bytes.labels("up"), _bytes.labels("down")
_tracked = Gauge("hopweave_gateway_tracked", "Packets being tracked.")
_waiting = Gauge("hopweave_gateway_waiting", "Items and messages that the broker has yet to get.")
_clock_s = Gauge(
    "hopweave_gateway_clock_offset_seconds", "How far ahead it is told its clock is.", ["gateway"]
)
_carrier_ppm = Gauge(
    "hopweave_gateway_frequency_offset_ppm", "How high it is told its radio reads.", ["gateway"]
)


@dataclass(frozen=True, kw_only=True)
class GatewaySettings:
    radio: Address | None
    """None for gateways that have receivers of their own."""
    broker: Broker
    topics: Topics
    agent: AgentSettings
    name: str | None = None
    position: Position | None = None
    """The name and the position override the radio's."""
    gnss: bool = False
    """Whether GNSS keeps the radio's clock, even if the radio does not say so."""
    keepalive_s: int = KEEPALIVE_S
    connect_timeout_s: float = 0


class Gateway:
    """One agent, with its own connections.

    A call to the agent costs much the same for one burst as for hundreds. So the radio's frames
    spend the batch window unread, and what comes of them does not wait again. While frames keep
    coming, the gateway wakes only once a window, and reads both its sockets then.
    """

    def __init__(self, eui: int, settings: GatewaySettings, agent: Agent | None = None) -> None:
        self._eui, self._settings = eui, settings
        self._up_topic = settings.topics.up(eui)
        self._status = Status(
            name=settings.name,
            position=settings.position,
            lookback_ms=short_lookback_ms(settings.agent.lookback_ms),
            features=FEATURES,
            gnss=settings.gnss,
        )
        self._frames: list[bytes] = []
        self._held_since_us: int | None = None
        """From when frames may be waiting, here or in the socket."""
        # An order must not find more than the look-back promises.
        self._hold_us = min(settings.agent.window_us, settings.agent.lookback_ms * 1000)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_us = 0
        self._is_literal = settings.agent.policy is Policy.LITERAL
        self.agent = agent or Agent(settings.agent)
        self.link = Link(
            settings.broker,
            client_id(settings.topics.prefix, f"gw-{format_eui(eui)}"),
            filters=[settings.topics.orders, settings.topics.down(eui)],
            on_message=self._commanded,
            on_connect=self._connected,
            will=Will(settings.topics.status(eui), self._offline_will(), retain=True),
            connect_timeout_s=settings.connect_timeout_s,
            keepalive_s=settings.keepalive_s,
            subscribe_qos=int(self._is_literal),
        )
        self._radio = settings.radio and RadioClient(
            settings.radio,
            eui,
            on_welcome=self._welcomed,
            on_frames=self._heard,
            connect_timeout_s=settings.connect_timeout_s,
        )

    @property
    def hears(self) -> bool:
        return bool(self._radio and self._radio.attached)

    async def serve(self, stop: asyncio.Event) -> None:
        async with running(self.link.run()):
            async with running(self._listen(stop)):
                await stop.wait()
                if self._radio:
                    self._radio.poll()
            self._read_frames()
            self._watch()
            self._report(steady_us())
            self._announce(online=False)
            await self.link.close()

    async def _listen(self, stop: asyncio.Event) -> None:
        assert self._radio
        await self._radio.run()

    def _offline_will(self) -> bytes:
        name = self._status.name or format_eui(self._eui)
        return Status(online=False, name=name, features=FEATURES).SerializeToString()

    def _announce(self, *, online: bool) -> None:
        self._status.online, self._status.features = online, self.agent.features
        self._status.channels_hz[:] = self.agent.channels_hz if self.agent.soft.look else []
        message = self._status.SerializeToString()
        self.link.publish(self._settings.topics.status(self._eui), message, retain=True)

    def _connected(self) -> None:
        self._announce(online=True)
        self.agent.connected(steady_us())
        self._schedule()

    def _welcomed(self, welcome: Welcome) -> None:
        self._read_frames()
        self.agent.tune(welcome.channels_hz)
        self.agent.soft.look = self._radio.ask if self._radio and welcome.on_demand else None
        self._status.name = self._settings.name or welcome.name
        self._status.gnss = self._settings.gnss or welcome.gnss
        if self._settings.position is None and welcome.HasField("position"):
            self._status.position.CopyFrom(welcome.position)
        self._announce(online=True)

    def _heard(self, frames: list[bytes]) -> None:
        self._frames += frames
        if not self._hold_us or sum(map(len, self._frames)) > _HELD_BYTES:
            self._read_frames()
            self._schedule()
        elif self._held_since_us is None:
            self._hold(steady_us())
            self._schedule()

    def _hold(self, since_us: int) -> None:
        self._held_since_us = since_us
        if self._radio:
            self._radio.doze()
        # Other policies' orders are urgent.
        if self._settings.agent.policy is Policy.BROADCAST:
            self.link.doze()

    def _watch(self) -> None:
        self._held_since_us = None
        if self._radio:
            self._radio.watch()
        self.link.watch()

    def _end_hold(self, radio: RadioClient, now_us: int) -> None:
        """After a silence, or a failure, the next frame is waited for."""
        goes_on = False
        try:
            self.link.poll()
            radio.poll()
            heard = bool(self._frames)
            self._read_frames()
            goes_on = heard
        finally:
            self._stop_timer()
            if goes_on:
                self._hold(now_us)
            else:
                self._watch()

    def _read_frames(self) -> None:
        frames, self._frames = self._frames, []
        agent = self.agent
        if heard := read_bursts(frames, agent.receive_soft if agent.soft.look else None):
            agent.receive_bursts(*heard, self._held_since_us or steady_us())
            if agent.features != self._status.features:
                self._announce(online=True)

    def _commanded(self, delivery: Delivery) -> None:
        _bytes_down.inc(len(delivery.payload))
        self.agent.receive_command(delivery.payload, steady_us())
        self._schedule()

    def _schedule(self, not_before_us: int = 0) -> None:
        times_us = [] if self._held_since_us is None else [self._held_since_us + self._hold_us]
        for due_us in (self.agent.due_us, self.agent.session.hello_due_us):
            if due_us is not None:
                times_us.append(max(due_us, not_before_us))
        if times_us and (self._timer is None or min(times_us) < self._timer_us):
            self._stop_timer()
            self._timer_us = min(times_us)
            delay_s = (self._timer_us - steady_us()) / 1e6
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._due)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _due(self) -> None:
        now_us = max(steady_us(), self._timer_us)
        if self._radio and self._held_since_us is not None:
            self._end_hold(self._radio, now_us)
        self._stop_timer()
        if self.link.backlog >= _CONGESTED:
            self._schedule(not_before_us=now_us + _RETRY_US)
            return
        if self.agent.due_us is not None and self.agent.due_us <= now_us:
            self._report(now_us)
        if hello := self.agent.session.take_hello(now_us):
            self._publish(hello, qos=1)
        self._schedule()

    def _report(self, now_us: int) -> None:
        # What does not arrive is asked for, or reported again on connecting.
        qos = int(self._is_literal or not self.agent.session.repairs)
        for message in self.agent.take_reports(now_us, self.link.max_payload_bytes):
            self._publish(message, qos)

    def _publish(self, report: bytes, qos: int) -> None:
        if self.link.publish(self._up_topic, report, qos=qos):
            _bytes_up.inc(len(report))


class GatewayService:
    """The gateways of one process."""

    def __init__(
        self,
        euis: Sequence[int],
        settings: GatewaySettings,
        make: Callable[[int, GatewaySettings], Gateway] = Gateway,
    ) -> None:
        compile_kernels(settings.agent.policy)
        self._gateways = gateways = [make(eui, settings) for eui in euis]
        _tracked.set_function(lambda: sum(g.agent.tracked for g in gateways))
        _waiting.set_function(lambda: sum(g.agent.waiting + g.link.backlog for g in gateways))
        for eui, gateway in zip(euis, gateways, strict=True):
            _show_correction(format_eui(eui), gateway.agent)

    async def serve(self, stop: asyncio.Event) -> None:
        async with running(*(gateway.serve(stop) for gateway in self._gateways)) as tasks:
            await asyncio.wait(tasks)

    def health(self) -> dict[str, bool]:
        return {
            "broker": all(gateway.link.up.is_set() for gateway in self._gateways),
            "radio": all(gateway.hears for gateway in self._gateways),
        }


def _show_correction(eui: str, agent: Agent) -> None:
    _clock_s.labels(eui).set_function(lambda: agent.correction.clock_offset_us / 1e6)
    _carrier_ppm.labels(eui).set_function(lambda: agent.correction.carrier_ppb / 1000)


def compile_kernels(policy: Policy) -> None:
    headers.compile_kernels()
    lookback.compile_kernels()
    tracker, zero = Tracker(LookbackBuffer(), 0), np.zeros(1, np.int64)
    tracker.follow(correction.for_radio(Orders(zero, zero, zero, zero, zero), Correction()))
    correction.followable(Orders.empty(), Correction(), 0)
    tracker.release(zero)
    tracker.match(0)
    if policy is Policy.LEAN:
        reconstruction.compile_kernels()
