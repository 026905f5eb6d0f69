"""A controller between the kit's gateways and the kit's application."""

import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from google.protobuf.message import Message as Protobuf

from hopweave.mqtt.broker import Broker
from hopweave.phy.frame import HEADER_US
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import Hello, Report, Status
from hopweave.wire.topics import ANY_GATEWAY, Topics
from hopweave_lab.conformance.kit import (
    CHANNELS_HZ,
    Kit,
    identity,
    place_of,
    require_fields,
    require_one,
    require_some,
)
from hopweave_lab.conformance.messages import Row
from hopweave_lab.conformance.rules import Catalogue, UnresponsiveError
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.sample import SamplePacket, report
from hopweave_lab.traffic.identity import identity_of

_PROBE_S = 0.25
# No manufacturer's EUI has the locally administered bit set.
_LOCAL_EUI = 0x02 << 56


class ControllerKit(Kit):
    def __init__(self, settings: KitSettings, broker: Broker, topics: Topics, hold_ms: int) -> None:
        filters = [topics.orders, topics.down(ANY_GATEWAY), topics.uplinks, topics.losses]
        super().__init__(settings, broker, topics, filters)
        self.hold_s = hold_ms / 1000
        first = _LOCAL_EUI | secrets.randbits(40) << 8
        self.gateways = range(first, first + 256)
        self._asked_for_features = False

    def packet(self, size: int | None = None, **changes: Any) -> SamplePacket:
        """One whose header has just been heard."""
        return self.new_packet(now_us() + 2 * HEADER_US, size, **changes)

    def report(self, message: Protobuf | bytes, gateway: int = 0) -> None:
        """`gateway` is a place in `gateways`."""
        self.publish(self.topics.up(self.gateways[gateway]), message)

    @contextmanager
    def online(self, features: int, *gateways: int) -> Iterator[None]:
        """These gateways announce themselves, and go offline at the end. The others never do."""
        topics = [self.topics.status(self.gateways[gateway]) for gateway in gateways]
        for topic in topics:
            self.publish(
                topic, Status(online=True, features=features, channels_hz=CHANNELS_HZ["US915"])
            )
        try:
            yield
        finally:
            with self.unrecorded():
                for topic in topics:
                    self.publish(topic, Status(name="gone", features=features))

    def sent_to(self, gateway: int, kind: str, *, since: int = 0) -> list[Row]:
        """What has come on a gateway's own topic."""
        topic = self.topics.down(self.gateways[gateway])
        return [row for row in self.rows(kind, since=since) if row.message.topic == topic]

    async def supports(self, feature: int) -> bool:
        """Features come with a resync, which the kit may not have seen, and with a receipt."""

        def listing() -> list[Row]:
            return self.rows("resync") + self.rows("receipt")

        if not self._asked_for_features:
            self._asked_for_features = True
            with self.unrecorded():
                self.report(Report(hello=Hello(session=1)), len(self.gateways) - 1)
            await self.settle(listing)
        return any(row.fields["features"] & feature for row in listing())

    def supply(
        self, packet: SamplePacket, number: int, numbers: Iterable[int] | None = None, by: int = 0
    ) -> None:
        numbers = range(packet.fragment_count) if numbers is None else numbers
        self.report(report(packet.fragments(number, numbers)), by)

    def orders(self, packet: SamplePacket, *, since: int = 0) -> list[Row]:
        """Those for this packet, by any clock and oscillator within the tolerances."""
        return self._rows_of("order", packet, since)

    def uplinks(self, packet: SamplePacket, *, since: int = 0) -> list[Row]:
        return self._rows_of("uplink", packet, since)

    def losses(self, packet: SamplePacket) -> list[Row]:
        return self._rows_of("loss", packet, 0)

    async def open(self, packet: SamplePacket) -> int:
        """Report its header, and return its number."""
        self.report(report(packet.header()))
        return await self.ordered(packet)

    async def ordered(self, packet: SamplePacket, what: str = "the order for a header") -> int:
        if not await self.within(self.settings.grace_s, lambda: self.orders(packet)):
            await self.settle()
        return int(require_some(self.orders(packet), what).fields["packet"])

    async def delivered(self, packet: SamplePacket, what: str = "the uplink") -> Row:
        """It comes once, with the payload that was sent."""
        await self.settle(lambda: self.uplinks(packet))
        uplink = require_one(self.uplinks(packet), what)
        require_fields(uplink, {"payload": packet.payload.hex()})
        return uplink

    async def probe(self, timeout_s: float) -> tuple[SamplePacket, Row]:
        """Report new headers until one is ordered, as the controller may not be listening yet."""
        probes: list[SamplePacket] = []
        since, deadline_s = self.mark(), time.monotonic() + timeout_s

        def answered() -> list[tuple[SamplePacket, Row]]:
            # A wrong order is to be recognised too, so any three of the four fields will do.
            orders = self.rows("order", since=since)
            return [(p, o) for o in orders for p in probes if len(o.differences(identity(p))) < 2]

        while time.monotonic() < deadline_s:
            probes.append(self.packet())
            self.report(report(probes[-1].header(countdown=2)))
            if await self.within(_PROBE_S, answered):
                return answered()[-1]
        raise UnresponsiveError(f"waited {timeout_s:g} s for an order")

    async def barrier(self) -> None:
        # The second sentinel's order is queued after every command that went before the first's.
        for _ in range(2):
            await self._pass_sentinel()

    async def _pass_sentinel(self) -> None:
        sentinel, since = self.packet(), self.mark()
        self.report(report(sentinel.header()))
        await self.expect("a sentinel's order", lambda: self.orders(sentinel, since=since))
        self.supply(sentinel, self.orders(sentinel, since=since)[0].fields["packet"])
        await self.expect("a sentinel's uplink", lambda: self.uplinks(sentinel, since=since))

    def _rows_of(self, kind: str, packet: SamplePacket, since: int) -> list[Row]:
        place = place_of(packet)
        rows = self.rows(kind, {"channel_hz": packet.channel_hz, "word": place.word}, since=since)
        return [row for row in rows if identity_of(row.fields).is_near(place, self.tolerance_us)]


RULES = Catalogue[ControllerKit]()
