"""A gateway between the kit's radio and the kit's orders."""

import itertools
import secrets
from collections.abc import Iterable
from typing import Any

from google.protobuf.message import Message as Protobuf

from hopweave.mqtt.broker import Broker
from hopweave.phy.frame import HEADER_US, MAX_REPLICAS
from hopweave.service.lifecycle import now_us
from hopweave.v1.feed_pb2 import Welcome
from hopweave.wire.forwarding import Fragments
from hopweave.wire.table import MalformedError
from hopweave.wire.topics import Topics
from hopweave_lab.conformance.kit import CHANNELS_HZ, Kit, identity, require_fields
from hopweave_lab.conformance.messages import Fields, Row, spell
from hopweave_lab.conformance.rules import Catalogue, ViolationError
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.radio import FakeRadio
from hopweave_lab.harness.sample import SamplePacket, command
from hopweave_lab.traffic.events import fields_of

MARGIN_US = 10_000
"""Past the end of a hop by more than any tolerance."""

_DAY_US = 86_400_000_000


class GatewayKit(Kit):
    def __init__(self, settings: KitSettings, broker: Broker, topics: Topics, eui: int) -> None:
        super().__init__(settings, broker, topics, [topics.up(eui), topics.status(eui)])
        self.eui = eui
        self.lookback_us = 0
        # A gateway that is attached to twice still remembers the first run's times and numbers.
        clock_us = now_us() - _DAY_US - secrets.randbelow(365 * _DAY_US)
        self._numbers = itertools.count(2**31 + secrets.randbelow(2**30))
        self.radio = FakeRadio(self._welcome, clock_us)

    def packet(self, size: int | None = None, **changes: Any) -> SamplePacket:
        """One whose first replica is about to begin."""
        return self.new_packet(self.radio.clock_us + MAX_REPLICAS * HEADER_US, size, **changes)

    def number(self) -> int:
        return next(self._numbers)

    def command(self, message: Protobuf | bytes) -> None:
        self.publish(self.topics.orders, message)

    def order(self, packet: SamplePacket, topic: str | None = None) -> int:
        number = self.number()
        self.publish(topic or self.topics.orders, command(packet.order(number)))
        return number

    def play(
        self,
        packet: SamplePacket,
        *,
        countdowns: Iterable[int] | None = (0,),
        numbers: Iterable[int] | None = None,
    ) -> None:
        """Let the gateway hear these replicas and fragments, and move on to the packet's end."""
        self.radio.transmit(packet.bursts(countdowns=countdowns, numbers=numbers))
        self.finish(packet)

    def finish(self, *packets: SamplePacket) -> None:
        self.radio.advance(max(packet.end_us for packet in packets) + MARGIN_US)

    def headers(self, packet: SamplePacket, *, since: int = 0) -> list[Row]:
        known = identity(packet)
        del known["word"]
        return self.rows("header", known, since=since)

    def fragments(self, number: int, *, since: int = 0) -> list[Row]:
        return self.rows("fragment", {"packet": number}, since=since)

    async def barrier(self, topic: str | None = None) -> None:
        """The sentinel's header flushes the feed, and the order for it flushes the commands.

        It moves the radio's clock on by less than half a second.
        """
        start_us = self.radio.clock_us + HEADER_US
        sentinel = self.new_packet(start_us, 4, data_rate="US915/DR6")
        since = self.mark()
        self.play(sentinel, numbers=[0])
        await self.expect("a sentinel's header", lambda: self.headers(sentinel, since=since))
        number = self.order(sentinel, topic)
        await self.expect("a sentinel's fragment", lambda: self.fragments(number, since=since))

    async def served(self, *expected: Fragments, since: int = 0) -> None:
        """For each of these packets, exactly these fragments are reported."""
        wanted = fields_of(Fragments.concatenate(expected))
        numbers = {fields["packet"] for fields in wanted}

        def reported() -> list[Row]:
            return [r for r in self.rows("fragment", since=since) if r.fields["packet"] in numbers]

        await self.settle(lambda: len(reported()) >= len(wanted))
        require_fragments(reported(), wanted)

    def _welcome(self, eui: int) -> Welcome:
        if eui != self.eui:
            raise MalformedError(f"it asks for {eui:016x}, not {self.eui:016x}")
        return Welcome(channels_hz=sum(CHANNELS_HZ.values(), ()), name="conformance")


def require_fragments(reported: list[Row], wanted: list[Fields]) -> None:
    missing = list(wanted)
    for row in reported:
        place = {name: row.fields[name] for name in ("packet", "fragment")}
        if match := next((fields for fields in missing if row.has(fields)), None):
            missing.remove(match)
        elif any(row.has(fields) for fields in wanted):
            raise ViolationError(f"{spell(place)} is reported twice", row)
        else:
            for fields in missing:
                if place.items() <= fields.items():
                    require_fields(row, fields)
            raise ViolationError(f"{spell(place)} should not be reported", row)
    if missing:
        raise ViolationError(
            f"{len(missing)} of {len(wanted)} fragments never came, such as {spell(missing[0])}"
        )


RULES = Catalogue[GatewayKit]()
