"""The protocol logic of a gateway that demodulates for itself. It does no I/O.

A packet is judged once it has ended, when the receiver has tried it and cancelled what it could.
"""

from collections import deque

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.header import fragment_counts
from hopweave.policy import Policy
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import Command
from hopweave.wire.feed import Bursts
from hopweave.wire.forwarding import Fragments, Headers, Orders, Packets, end_us, read_releases
from hopweave.wire.soft import Answered, SoftAsks
from hopweave_gateway.agent import Agent, AgentSettings, _fragments, _headers, _packets
from hopweave_gateway.iq.radio import Decoded, Place, Radio

_REPORTED = {Headers: _headers, Fragments: _fragments, Packets: _packets}
_MOST_ORDERS = 5000
_ORDERS_AT_ONCE = 50
"""Each takes some milliseconds, and a flood of them must not starve the receiver."""


class ReceivingAgent(Agent):
    _unjudged: Headers
    """Under the lean policy, the headers of packets that have yet to end."""

    def __init__(self, settings: AgentSettings, radio: Radio) -> None:
        self._radio = radio
        super().__init__(settings, on_track=self._track)
        self.tune(radio.channels_hz)
        self._asked = deque[SoftAsks](maxlen=_MOST_ORDERS)
        self.soft.look = lambda asks: self._asked.extend(asks[n : n + 1] for n in range(len(asks)))

    @property
    def tracked(self) -> int:
        return len(self._ordered) + len(self._unjudged) + len(self._asked)

    @property
    def waiting(self) -> int:
        return super().waiting + self.tracked

    def receive_samples(self, samples: Array | None, now_us: int) -> None:
        """None is the end of the samples."""
        before_us = self._radio.clock_us
        headers, decoded = self._radio.listen(samples)
        if self._radio.clock_us == before_us:
            return
        self.receive_bursts(Bursts.empty(), self._radio.clock_us, now_us)
        self._radio.forget(self._clock_us - self._lookback_us)
        if len(replicas := self._radio.take_undecoded()) and self._pools_soft:
            self.soft.hold(replicas)
        if len(headers):
            self.soft.note_packets(headers, self._clock_us)
            self._announce(self._heard.add(headers, self._clock_us), now_us)
        for packet in decoded:
            # Under any policy, so that pooling never loses what one gateway had whole.
            self._report(packet, now_us)
        self.serve(now_us)

    def serve(self, now_us: int) -> None:
        """Deal with the packets that have ended. Call it often."""
        if len(self._unjudged) and (ended := end_us(self._unjudged) <= self._clock_us).any():
            headers, self._unjudged = self._unjudged[ended], self._unjudged[~ended]
            found = [self._radio.find(place) for place in Place.of(headers)]
            for packet in filter(None, found):
                self._report(packet, now_us)
            self._send(headers[np.array([not packet for packet in found])], now_us)
        due = [n for n, (_, ends_us, _) in self._ordered.items() if ends_us <= self._clock_us]
        for number in due[:_ORDERS_AT_ONCE]:
            place, _, on_grid = self._ordered.pop(number)
            if self._policy is Policy.LEAN and (known := self._radio.find(place)):
                self._report(known, now_us)
            else:
                fragments = self._radio.fragments(number, place, on_grid=on_grid)
                fragments.soft_bits = None if self._pools_soft else fragments.soft_bits
                self._send(fragments, now_us)
        for _ in range(min(len(self._asked), _ORDERS_AT_ONCE)):
            ask = self._asked.popleft()
            self.soft.answer(self._radio.soft_values(ask), Answered(ask.orders.packet))

    def _report(self, packet: Decoded, now_us: int) -> None:
        if not packet.reported:
            packet.reported = True
            heard = np.packbits(np.ones(fragment_counts(packet.header.word)[0], bool)).tobytes()
            self._send(Packets(packet.header, [packet.payload], [heard]), now_us)

    def _send(self, items: Headers | Fragments | Packets, now_us: int) -> None:
        if len(items):
            _REPORTED[type(items)].inc(len(items))
            self._outbox.add(items, now_us + self._window_us)

    def _announce(self, headers: Headers, now_us: int) -> None:
        if self._policy is Policy.LEAN:
            self._unjudged = Headers.concatenate([self._unjudged, headers])
        else:
            self._send(headers, now_us)

    def _track(self, orders: Orders) -> None:
        on_grid = orders.residual_hz is None
        for number, place in zip(orders.packet.tolist(), Place.of(orders), strict=True):
            self._ordered[number] = place, place.end_us, on_grid
        for number in list(self._ordered)[:-_MOST_ORDERS]:
            drop("too_many_tracks")
            del self._ordered[number]

    def _release(self, command: Command, now_us: int) -> None:
        super()._release(command, now_us)
        for number in read_releases(command).tolist():
            self._ordered.pop(number, None)

    def _forget_the_controller(self) -> None:
        super()._forget_the_controller()
        self._unjudged = Headers.empty()
        for packet in self._radio.decoded:
            packet.reported = False

    def _forget_the_orders(self) -> None:
        super()._forget_the_orders()
        self._ordered: dict[int, tuple[Place, int, bool]] = {}
