"""Make recorded reports fit a controller of today, and check what it delivers. It does no I/O.

A controller remembers a packet by its time, so every time is moved to the present. That gives the
packet another number, which is learnt from the controller's order, as a gateway would learn it.
"""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hopweave.v1.forwarding_pb2 import Headers as HeadersMessage
from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES, Fragments, Headers, is_possible
from hopweave.wire.table import MalformedError, parse
from hopweave_lab.traffic.events import Event
from hopweave_lab.traffic.identity import PacketIndex, identities, identity_of
from hopweave_lab.traffic.payload_check import PayloadCheck

# A minute of the paper's highest load, which is as long as a controller remembers.
_REMEMBERED = 250_000


@dataclass(eq=False, slots=True)
class _Packet:
    """One whose header has been replayed."""

    whole: bool = False
    """The recording has all that was reported of it."""
    number: int | None = None
    """By the live controller."""
    unordered: bool = False
    """The live controller's order was waited for in vain."""


class Retimer:
    def __init__(self, shift_us: int) -> None:
        self._shift_us = shift_us
        self._packets: PacketIndex[_Packet] = PacketIndex(_REMEMBERED)
        self._by_recorded_number: OrderedDict[int, _Packet] = OrderedDict()
        self.check = PayloadCheck()
        self.left_out = 0
        """Recorded uplinks of packets that began before the recording did."""
        self.answered = False
        """Whether a controller has spoken of any replayed packet."""

    def note_recorded(self, event: Event) -> None:
        """Take in what the controller said when the recording was made."""
        if event["kind"] not in ("order", "uplink"):
            return
        identity = identity_of(event)
        moved_us = identity.payload_start_us + self._shift_us
        packet = self._packets.find(identity._replace(payload_start_us=moved_us))
        if event["kind"] == "order":
            self._by_recorded_number.pop(event["packet"], None)
            if packet:
                packet.whole = True
                self._by_recorded_number[event["packet"]] = packet
            if len(self._by_recorded_number) > _REMEMBERED:
                self._by_recorded_number.popitem(last=False)
        elif packet is None or not packet.whole:
            self.left_out += 1
        else:
            self.check.expect(packet, event["payload"])

    def note_live(self, event: Event) -> None:
        if event["kind"] not in ("order", "uplink", "loss"):
            return
        if packet := self._packets.find(identity_of(event)):
            packet.number, self.answered = event["packet"], True
            if event["kind"] == "uplink":
                self.check.deliver(packet, event["payload"])

    def is_ready(self, data: bytes) -> bool:
        """Whether the orders that a report's fragments answer have come."""
        return not self._waiting(data)

    def stop_waiting(self, data: bytes) -> None:
        for packet in self._waiting(data):
            packet.unordered = True

    def retime(self, data: bytes) -> bytes:
        """What is malformed stays as it is, since it may be what the recording was made to show."""
        if (report := _report(data)) is None:
            return data
        with suppress(MalformedError):
            self._move(report.headers, whole=False)
        with suppress(MalformedError):
            self._move(report.packets.headers, whole=True)
        with suppress(MalformedError):
            self._renumber(report)
        return report.SerializeToString()

    def _move(self, message: HeadersMessage, *, whole: bool) -> None:
        headers = Headers.read(message)
        possible = is_possible(headers)
        headers.payload_start_us = headers.payload_start_us + self._shift_us * possible
        headers.write(message)
        for identity in identities(headers[possible]):
            if (packet := self._packets.find(identity)) is None:
                self._packets.add(identity, packet := _Packet())
            packet.whole |= whole

    def _renumber(self, report: Report) -> None:
        """A fragment that no order accounts for is left out: its number may now be another's."""
        fragments = Fragments.read(report.fragments)
        if not len(fragments):
            return
        packets = map(self._by_recorded_number.get, fragments.packet.tolist())
        fragments.packet = np.array(
            [-1 if not p or p.number is None else p.number for p in packets]
        )
        report.ClearField("fragments")
        fragments[fragments.packet >= 0].write(report.fragments)

    def _waiting(self, data: bytes) -> list[_Packet]:
        if report := _report(data):
            with suppress(MalformedError):
                numbers = set(Fragments.read(report.fragments).packet.tolist())
                packets = map(self._by_recorded_number.get, numbers)
                return [p for p in packets if p and p.number is None and not p.unordered]
        return []


def _report(data: bytes) -> Report | None:
    with suppress(MalformedError):
        return parse(Report, data) if len(data) <= MAX_MESSAGE_BYTES else None
    return None
