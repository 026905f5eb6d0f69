"""Make recorded reports fit a controller of today, and check what it delivers. It does no I/O.

A controller remembers a packet by its time, so every time is moved to the present. That gives the
packet another number, which is learnt from the controller's order, as a gateway would learn it.
The two controllers calibrate the gateways each in its own way, so their orders are tied together
only by the headers that both were given.
"""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from hopweave.pooling.sightings import WIDEST_GAP_HZ, WIDEST_GAP_US
from hopweave.v1.forwarding_pb2 import Headers as HeadersMessage
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Fragments, Headers, is_possible
from hopweave.wire.table import MalformedError
from hopweave.wire.unpacking import parse_report
from hopweave_lab.traffic.events import Event
from hopweave_lab.traffic.identity import (
    Identity,
    PacketIndex,
    Radios,
    Sightings,
    corrections_in,
    identities,
    identity_of,
)
from hopweave_lab.traffic.payload_check import PayloadCheck

# A minute of the paper's highest load, which is as long as a controller then remembers.
_REMEMBERED = 250_000


@dataclass(eq=False, slots=True)
class _Header:
    """One that has been replayed."""

    gateway: int
    replayed: Identity
    placed: Identity
    """Where the live controller had it when it was replayed."""
    whole: bool
    """The recording has all that was reported of its packet."""


@dataclass(eq=False, slots=True)
class _Order:
    """One in the recording."""

    identity: Identity
    unanswered: bool = False
    """The live controller's order was waited for in vain."""


@dataclass(eq=False, slots=True)
class _Delivery:
    """One transmission, as either controller has delivered it or both have."""

    payload: str
    sides: set[str] = field(default_factory=set)


class Retimer:
    def __init__(self, shift_us: int) -> None:
        self.shift_us = shift_us
        self._headers: Sightings[_Header] = Sightings(_REMEMBERED)
        self._recorded_orders: OrderedDict[int, _Order] = OrderedDict()
        self._live_radios = Radios()
        self._live_numbers: PacketIndex[tuple[int, int]] = PacketIndex(_REMEMBERED)
        self._deliveries: PacketIndex[_Delivery] = PacketIndex(
            _REMEMBERED, WIDEST_GAP_US, WIDEST_GAP_HZ
        )
        self._told = 0
        self.check = PayloadCheck()
        self.left_out = 0
        """Recorded uplinks of packets that began before the recording did."""

    @property
    def answered(self) -> bool:
        """Whether a controller has spoken of any packet."""
        return self._told > 0

    def note_recorded(self, event: Event) -> None:
        """Take in what the controller said when the recording was made."""
        self._headers.note(event)
        if event["kind"] not in ("order", "uplink"):
            return
        identity = identity_of(event)
        headers = self._headers.of(identity)
        if event["kind"] == "order":
            self._recorded_orders.pop(event["packet"], None)
            for header in headers:
                header.whole = True
            if headers:
                self._recorded_orders[event["packet"]] = _Order(identity)
            if len(self._recorded_orders) > _REMEMBERED:
                self._recorded_orders.popitem(last=False)
        elif any(header.whole for header in headers):
            delivery = self._delivery(identity.later(self.shift_us), event["payload"], "recorded")
            self.check.expect(delivery, event["payload"])
        else:
            self.left_out += 1

    def note_live(self, event: Event) -> None:
        self._live_radios.update(corrections_in(event))
        if event["kind"] not in ("order", "uplink", "loss"):
            return
        identity, self._told = identity_of(event), self._told + 1
        self._live_numbers.add(identity, (self._told, event["packet"]))
        if event["kind"] == "uplink":
            self.check.deliver(self._delivery(identity, event["payload"], "live"), event["payload"])

    def is_ready(self, data: bytes) -> bool:
        """Whether the orders that a report's fragments answer have come."""
        return not self._waiting(data)

    def stop_waiting(self, data: bytes) -> None:
        for order in self._waiting(data):
            order.unanswered = True

    def retime(self, gateway: int, data: bytes) -> bytes:
        """What is malformed stays as it is, since it may be what the recording was made to show."""
        if (report := _report(data)) is None:
            return data
        with suppress(MalformedError):
            self._move(gateway, report.headers, whole=False)
        with suppress(MalformedError):
            self._move(gateway, report.packets.headers, whole=True)
        with suppress(MalformedError):
            self._renumber(report)
        # A replay answers no receipt, so it must not be asked for what the recording lacks.
        report.ClearField("hello")
        report.ClearField("sequence")
        return report.SerializeToString()

    def _move(self, gateway: int, message: HeadersMessage, *, whole: bool) -> None:
        headers = Headers.read(message)
        possible = is_possible(headers)
        for recorded in identities(headers[possible]):
            replayed = recorded.later(self.shift_us)
            placed = self._live_radios[gateway].to_network(replayed)
            self._headers.add(gateway, recorded, _Header(gateway, replayed, placed, whole))
        headers.payload_start_us = headers.payload_start_us + self.shift_us * possible
        headers.write(message)

    def _renumber(self, report: Report) -> None:
        """A fragment that no order accounts for is left out: its number may now be another's."""
        fragments = Fragments.read(report.fragments)
        if not len(fragments):
            return
        recorded, rows = np.unique(fragments.packet, return_inverse=True)
        orders = map(self._recorded_orders.get, recorded.tolist())
        numbers = (self._live_number(order) if order else None for order in orders)
        fragments.packet = np.array([-1 if number is None else number for number in numbers])[rows]
        report.ClearField("fragments")
        fragments[fragments.packet >= 0].write(report.fragments)

    def _live_number(self, order: _Order) -> int | None:
        """Uncalibrated gateways give one packet several. The one that lasts is ordered last."""
        places = {
            place
            for header in self._headers.of(order.identity)
            for place in (
                header.placed,
                self._live_radios[header.gateway].to_network(header.replayed),
            )
        }
        told = [number for place in places for _, number in self._live_numbers.near(place)]
        return max(told)[1] if told else None

    def _delivery(self, identity: Identity, payload: str, side: str) -> _Delivery:
        """The two networks' times may be far apart, so the payload has to say which it is."""
        near = self._deliveries.near(identity)
        exact = [other for place, other in near if place.is_near(identity)]
        alike = [other for _, other in near if other.payload == payload and side not in other.sides]
        if not (alike or exact):
            self._deliveries.add(identity, new := _Delivery(payload))
            alike = [new]
        delivery = (alike + exact)[0]
        delivery.sides.add(side)
        return delivery

    def _waiting(self, data: bytes) -> list[_Order]:
        if report := _report(data):
            with suppress(MalformedError):
                numbers = set(Fragments.read(report.fragments).packet.tolist())
                orders = map(self._recorded_orders.get, numbers)
                return [
                    o for o in orders if o and not o.unanswered and self._live_number(o) is None
                ]
        return []


def _report(data: bytes) -> Report | None:
    with suppress(MalformedError):
        return parse_report(data) if len(data) <= MAX_MESSAGE_BYTES else None
    return None
