"""A controller between the kit's gateways and the kit's application."""

import secrets
import time
from collections.abc import Iterable
from typing import Any

from google.protobuf.message import Message as Protobuf

from hopweave.mqtt.broker import Broker
from hopweave.phy.frame import HEADER_US
from hopweave.service.lifecycle import now_us
from hopweave.wire.topics import ANY_GATEWAY, Topics
from hopweave_lab.conformance.kit import (
    Kit,
    identity,
    require_fields,
    require_one,
    require_some,
)
from hopweave_lab.conformance.messages import Row
from hopweave_lab.conformance.rules import Catalogue, UnresponsiveError
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.sample import SamplePacket, report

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

    def packet(self, size: int | None = None, **changes: Any) -> SamplePacket:
        """One whose header has just been heard."""
        return self.new_packet(now_us() + 2 * HEADER_US, size, **changes)

    def report(self, message: Protobuf | bytes, gateway: int = 0) -> None:
        """`gateway` is a place in `gateways`."""
        self.publish(self.topics.up(self.gateways[gateway]), message)

    def supply(
        self, packet: SamplePacket, number: int, numbers: Iterable[int] | None = None, by: int = 0
    ) -> None:
        numbers = range(packet.fragment_count) if numbers is None else numbers
        self.report(report(packet.fragments(number, numbers)), by)

    def orders(self, packet: SamplePacket, *, since: int = 0) -> list[Row]:
        """Those for this packet, by any clock within the tolerance."""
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
        known = identity(packet)
        start_us = known.pop("payload_start_us")
        rows = self.rows(kind, known, since=since)
        return [
            r for r in rows if abs(r.fields["payload_start_us"] - start_us) <= self.tolerance_us
        ]


RULES = Catalogue[ControllerKit]()
