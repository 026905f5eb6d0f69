"""A gateway between the kit's radio and the kit's orders."""

import itertools
import secrets
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any

import numpy as np
from google.protobuf.message import Message as Protobuf

from hopweave.mqtt.broker import Broker
from hopweave.phy.frame import HEADER_US, MAX_REPLICAS
from hopweave.service.lifecycle import now_us
from hopweave.v1.feed_pb2 import Welcome
from hopweave.v1.forwarding_pb2 import FEATURE_REPAIR, Command, Correction, Receipt
from hopweave.wire.forwarding import Fragments, Orders
from hopweave.wire.table import MalformedError
from hopweave.wire.topics import Topics
from hopweave_lab.conformance.kit import (
    CHANNELS_HZ,
    PACKED_US,
    Kit,
    place_of,
    require_fields,
    require_some,
)
from hopweave_lab.conformance.messages import Fields, Row, spell
from hopweave_lab.conformance.rules import Catalogue, ViolationError
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.radio import FakeRadio
from hopweave_lab.harness.sample import SamplePacket, command
from hopweave_lab.traffic.events import fields_of
from hopweave_lab.traffic.identity import Radio, identity_of

MARGIN_US = 10_000
"""Past the end of a hop by more than any tolerance."""

_DAY_US = 86_400_000_000


class GatewayKit(Kit):
    """It plays a controller without features, except within `controller_with`."""

    def __init__(self, settings: KitSettings, broker: Broker, topics: Topics, eui: int) -> None:
        super().__init__(settings, broker, topics, [topics.up(eui), topics.status(eui)])
        self.eui = eui
        self.lookback_us = 0
        self._own_features, self._correction = 0, Radio()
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
        self.publish(topic or self.topics.orders, command(self.order_for(packet, number)))
        return number

    def order_for(self, packet: SamplePacket, number: int) -> Orders:
        """The packet is given as the radio hears it."""
        if not self._own_features:
            return packet.order(number)
        channel_hz, word, origin_hz, start_us = self._correction.to_network(place_of(packet))
        return Orders.at(*(np.array([n]) for n in (number, channel_hz, word, start_us, origin_hz)))

    def correct(self, correction: Correction) -> None:
        self._correction = Radio.of(correction)
        self.publish(self.topics.down(self.eui), Command(correction=correction))

    def resync(self) -> None:
        self.command(Command(resync=True, features=self._own_features))

    def receipt(self, receipt: Receipt, features: int | None = None) -> None:
        features = self._own_features if features is None else features
        self.publish(self.topics.down(self.eui), Command(receipt=receipt, features=features))

    async def hello(self, since: int, what: str) -> Row:
        await self.settle(lambda: self.rows("hello", since=since))
        return require_some(self.rows("hello", since=since), what)

    async def open_session(self, features: int | None = None) -> int:
        """Call for a hello and answer it, as a new controller does. Returns its session."""
        since = self.mark()
        self.resync()
        hello = (await self.hello(since, "a hello after a resync that lists REPAIR")).fields
        self.receipt(
            Receipt(session=hello["session"], stored=hello["latest"], first=True), features
        )
        await self.settle()
        return int(hello["session"])

    @asynccontextmanager
    async def controller_with(self, features: int) -> AsyncIterator[None]:
        self._own_features = features
        try:
            yield
        finally:
            with self.unrecorded():
                if self._correction != Radio():
                    self.correct(Correction())
                self._own_features = 0
                if features & FEATURE_REPAIR:
                    self.resync()
        await self.settle()

    async def supports(self, feature: int) -> bool:
        """A gateway may list more once its radio has welcomed it."""
        return any(row.fields["features"] & feature for row in self.rows("status"))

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
        place, rows = place_of(packet), self.rows("header", since=since)
        return [row for row in rows if identity_of(row.fields).is_near(place, PACKED_US)]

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

    async def served(self, *expected: Fragments, since: int = 0, rounded: bool = False) -> None:
        """For each of these packets, exactly these fragments are reported.

        With `rounded`, the order's time was corrected or packed, so the lag may be a little off.
        """
        wanted = fields_of(Fragments.concatenate(expected))
        numbers = {fields["packet"] for fields in wanted}

        def reported() -> list[Row]:
            return [r for r in self.rows("fragment", since=since) if r.fields["packet"] in numbers]

        await self.settle(lambda: len(reported()) >= len(wanted))
        if rounded:
            wanted = [{k: v for k, v in fields.items() if k != "lag_us"} for fields in wanted]
        require_fragments(reported(), wanted)
        for row in reported() if rounded else ():
            if abs(row.fields["lag_us"]) > 2 * PACKED_US:
                raise ViolationError("it gives a lag to a burst that is on time", row)

    def _welcome(self, eui: int) -> Welcome:
        if eui != self.eui:
            raise MalformedError(f"it asks for {eui:016x}, not {self.eui:016x}")
        return Welcome(
            channels_hz=sum(CHANNELS_HZ.values(), ()), name="conformance", on_demand=True
        )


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
