"""What the checks of both roles share: the traffic, the ways to wait for it, and the relay.

No check passes or fails by the clock. To learn that something is *not* coming, it sends a sentinel
packet the same way and waits for the answer to that: a barrier.
"""

import asyncio
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from google.protobuf.message import Message as Protobuf

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.phy.data_rates import data_rate
from hopweave.wire.topics import Topics
from hopweave_lab.conformance.messages import Exchanged, Fields, Row, spell
from hopweave_lab.conformance.rules import UncheckableError, UnresponsiveError, ViolationError
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.processes import Process
from hopweave_lab.harness.relay import Impairment, Relay
from hopweave_lab.harness.sample import SamplePacket
from hopweave_lab.harness.waiting import until
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.events import fields_of
from hopweave_lab.traffic.identity import Identity, identity_of
from hopweave_lab.traffic.subscriber import subscriber

CHANNELS_HZ = {
    "US915": (903_000_000, 904_600_000),
    "AU915": (915_900_000,),
    "EU868": (868_100_000,),
}

PACKED_US, PACKED_HZ = 32, 7
"""How far the packed form may round a time and an origin."""

_CONNECT_S = 15
_HOP_IDS = 384


class Kit(ABC):
    def __init__(
        self, settings: KitSettings, broker: Broker, topics: Topics, filters: Sequence[str]
    ) -> None:
        """`filters` match what the implementation publishes, and nothing that the kit does."""
        self.settings, self.broker, self.topics = settings, broker, topics
        self.tolerance_us = round(settings.tolerance_ms * 1000)
        self.process: Process | None = None
        self.relay: Relay | None = None
        self.received: list[Exchanged] = []
        self.sent: list[Exchanged] = []
        self.link = self.new_link(filters, self.received)
        self._packets = 0

    @abstractmethod
    async def barrier(self) -> None:
        """Return once the implementation has answered all that it was sent before."""

    @abstractmethod
    async def supports(self, feature: int) -> bool:
        """Whether the implementation lists a `Feature`."""

    def new_link(self, filters: Sequence[str], into: list[Exchanged]) -> Link:
        return subscriber(
            self.broker, filters, lambda m: into.append(Exchanged(m)), connect_timeout_s=_CONNECT_S
        )

    def new_packet(self, start_us: int, size: int | None = None, **changes: Any) -> SamplePacket:
        """A packet unlike those before it. By default it lasts about three seconds."""
        self._packets += 1
        rate = data_rate(changes.get("data_rate", "US915/DR5"))
        usual: Fields = {
            "payload": random.Random(self._packets).randbytes(size or rate.max_payload_bytes),
            "payload_start_us": start_us,
            "channel_hz": CHANNELS_HZ[rate.region][0],
            "hop_id": self._packets * 37 % _HOP_IDS,
            "grid_offset": self._packets * 3 % rate.grid_step - rate.grid_step // 2,
            "rssi_dbm": -100 - self._packets % 40,
            "snr_db": self._packets % 15 - 4,
        }
        return SamplePacket(**usual | changes)

    def publish(self, topic: str, message: Protobuf | bytes) -> None:
        payload = message if isinstance(message, bytes) else message.SerializeToString()
        self.sent.append(Exchanged(Message(0, topic, payload)))
        self.link.publish(topic, payload)

    def rows(self, kind: str, fields: Fields | None = None, *, since: int = 0) -> list[Row]:
        """What has come with these fields, from a place in `received` on."""
        rows = (row for message in self.received[since:] for row in message.rows)
        return [row for row in rows if row.kind == kind and row.has(fields or {})]

    def mark(self) -> int:
        return len(self.received)

    async def within(self, seconds: float, condition: Callable[[], object]) -> bool:
        process = self.process
        await until(lambda: condition() or (process and not process.alive), seconds)
        if not (met := bool(condition())) and process and not process.alive:
            raise UnresponsiveError(str(process.failure()))
        return met

    async def expect(
        self, what: str, condition: Callable[[], object], timeout_s: float | None = None
    ) -> None:
        timeout_s = timeout_s or self.settings.timeout_s
        if not await self.within(timeout_s, condition):
            reason = f"waited {timeout_s:g} s for {what}"
            unreadable = next((m for m in reversed(self.received) if m.problem), None)
            raise UnresponsiveError(reason, unreadable)

    async def awaited(self, what: str, rows: Callable[[], Sequence[Row]]) -> Row:
        """For what comes on a timer of the implementation's, which no barrier can hurry."""
        await self.within(self.settings.timeout_s, rows)
        return require_some(rows(), what)

    async def settle(self, condition: Callable[[], object] = lambda: True) -> None:
        """Wait for what should come, and then for whatever else is on its way."""
        await self.within(self.settings.grace_s, condition)
        with self.unrecorded():
            await self.barrier()

    async def round_trip(self, link: Link, topic: str) -> None:
        """A barrier for the broker alone. An empty message means nothing on any topic."""
        confirmed = asyncio.Event()
        link.publish(topic, b"", confirmed=confirmed.set)
        await self.expect("the broker", confirmed.is_set)

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """Keep what is sent out of the evidence."""
        count = len(self.sent)
        try:
            yield
        finally:
            del self.sent[count:]

    @contextmanager
    def outage(self) -> Iterator[None]:
        """Break the implementation's connection, and hold up new ones until the block ends."""
        if self.relay is None or not self.relay.connections:
            raise UncheckableError("it does not reach the broker through the kit: see --relay")
        cut = Impairment(cut=True)
        self.relay.impairments.append(cut)
        self.relay.hang_up()
        try:
            yield
        finally:
            self.relay.impairments.remove(cut)

    def audit(self) -> None:
        """Every message so far can be read, and is within the limit."""
        for message in self.received:
            if message.problem:
                raise ViolationError(message.problem, message)


def identity(packet: SamplePacket) -> Fields:
    """The fields that say which packet a header, an order or an uplink is of."""
    (order,) = fields_of(packet.order(0))
    del order["packet"]
    return order


def place_of(packet: SamplePacket) -> Identity:
    """The same, to be compared within tolerances."""
    return identity_of(identity(packet))


def require_origin(row: Row, packet: SamplePacket, tolerance_hz: int) -> None:
    off_hz = identity_of(row.fields).origin_hz - place_of(packet).origin_hz
    if abs(off_hz) > tolerance_hz:
        raise ViolationError(f"the {row.kind} puts the packet's origin {off_hz:+} Hz off", row)


def require_fields(row: Row, fields: Fields) -> None:
    if wrong := row.differences(fields):
        found, wanted = ({name: of.get(name) for name in wrong} for of in (row.fields, fields))
        raise ViolationError(f"the {row.kind} has {spell(found)}, not {spell(wanted)}", row)


def require_none(rows: Sequence[Row], reason: str) -> None:
    if rows:
        raise ViolationError(reason, rows[0])


def require_some(rows: Sequence[Row], what: str) -> Row:
    if not rows:
        raise ViolationError(f"{what} never came")
    return rows[0]


def require_one(rows: Sequence[Row], what: str) -> Row:
    require_none(rows[1:], f"{what} came {len(rows)} times")
    return require_some(rows, what)
