"""One gateway's protocol logic. It does no I/O, and is told the time.

`now_us` is any steady clock. Times that concern the air are by the radio's own, `clock_us`. Reports
are in the radio's own time and frequency, and orders are corrected to them as they come.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from prometheus_client import Counter

from hopweave.arrays import Array
from hopweave.policy import LOOKBACK_MS, TOLERANCE_MS, WINDOW_MS, Policy, short_lookback_ms
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import FEATURE_REPAIR, FEATURE_SOFT, Command, Correction
from hopweave.wire.feed import Bursts
from hopweave.wire.forwarding import (
    FEATURES,
    MAX_MESSAGE_BYTES,
    Headers,
    Orders,
    read_releases,
)
from hopweave.wire.soft import Answered, Replicas, SoftAsks, SoftValues
from hopweave.wire.table import MalformedError
from hopweave.wire.unpacking import parse_command
from hopweave_gateway import correction
from hopweave_gateway.headers import HeardHeaders, read_headers
from hopweave_gateway.local import LocalDecoder, try_time_us
from hopweave_gateway.lookback import LookbackBuffer, sort_out
from hopweave_gateway.orders import OrderLog
from hopweave_gateway.outbox import Outbox
from hopweave_gateway.session import Answer, Session
from hopweave_gateway.soft import SoftDesk
from hopweave_gateway.tracker import Tracker

# Under the lean policy, an item that nobody is waiting for stays this many windows.
_IDLE_WINDOWS = 10
_CLOCK_RESET_US = 10_000_000
_MAX_AHEAD_US = 1_000_000

_bursts = Counter("hopweave_gateway_bursts", "Bursts from the radio.")
_orders = Counter("hopweave_gateway_orders", "Orders followed.")
_resyncs = Counter("hopweave_gateway_resyncs", "Times that a gateway reported everything again.")
_reported = Counter("hopweave_gateway_reported", "Items reported.", ["kind"])
_headers, _fragments, _packets = map(_reported.labels, ("header", "fragment", "packet"))


@dataclass(frozen=True, kw_only=True)
class AgentSettings:
    policy: Policy = Policy.BROADCAST
    lookback_ms: int = LOOKBACK_MS
    window_ms: int = WINDOW_MS
    tolerance_ms: float = TOLERANCE_MS
    soft: bool = True

    @property
    def window_us(self) -> int:
        return 0 if self.policy is Policy.LITERAL else self.window_ms * 1000


class Agent:
    _clock_us: int

    def __init__(
        self,
        settings: AgentSettings,
        channels_hz: Sequence[int] = (),
        on_track: Callable[[Orders], None] | None = None,
    ) -> None:
        """`on_track` is given each new order, in the radio's own time and frequency."""
        self._policy, self._on_track = settings.policy, on_track
        self._lookback_us = settings.lookback_ms * 1000
        self._short_lookback_us = short_lookback_ms(settings.lookback_ms) * 1000
        self._tolerance_us = round(settings.tolerance_ms * 1000)
        self._window_us = settings.window_us
        self.session, self.correction = Session(), Correction()
        self.soft = SoftDesk(self._tolerance_us)
        self._may_pool_soft = settings.soft and settings.policy is not Policy.LITERAL
        self._has_soft_bits = False
        self.tune(channels_hz)
        self._forget_the_air()
        self._forget_the_controller()

    @property
    def features(self) -> int:
        """Soft pooling is among them once the radio has shown that it gives soft values."""
        gives_soft = self._may_pool_soft and (self._has_soft_bits or self.soft.look is not None)
        return FEATURES | FEATURE_SOFT * gives_soft

    @property
    def tracked(self) -> int:
        return len(self._tracker) + len(self._local)

    @property
    def waiting(self) -> int:
        """Items that have yet to be reported."""
        return self._outbox.rows + self.soft.is_due

    @property
    def due_us(self) -> int | None:
        """When `take_reports` should next be called."""
        return 0 if self.session.is_resending or self.soft.is_due else self._outbox.due_us

    @property
    def channels_hz(self) -> list[int]:
        return list(self._channels_hz.tolist())

    def tune(self, channels_hz: Sequence[int]) -> None:
        self._channels_hz = np.array(channels_hz, np.int64)

    def receive_bursts(self, bursts: Bursts, clock_us: int, now_us: int) -> None:
        """Take in the radio feed. Every burst that ended by `clock_us` has now been given.

        If the bursts were held back, `now_us` is when the first of them came.
        """
        if clock_us < self._clock_us - _CLOCK_RESET_US:
            self._forget_the_air()
            self._resync(now_us)
        previous_us, self._clock_us = self._clock_us, max(clock_us, self._clock_us)
        if len(bursts):
            self._hear(bursts, previous_us, now_us)
        self._advance(now_us)
        # A hop is looked for only when the latest burst that could match it has ended.
        horizon_us = self._clock_us - self._lookback_us - 2 * self._tolerance_us - 1
        self._buffer.forget(horizon_us)
        self._heard.forget(horizon_us)

    def receive_soft(self, values: SoftValues, answered: Answered, replicas: Replicas) -> None:
        """Take in what a radio that demodulates on demand gives beside its bursts."""
        if len(values) or len(answered):
            self.soft.answer(values, answered)
        if len(replicas) and self._pools_soft:
            self.soft.hold(replicas)

    def receive_command(self, message: bytes, now_us: int) -> None:
        if len(message) > MAX_MESSAGE_BYTES:
            drop("oversized_message", detail=f"{len(message)} bytes")
            return
        try:
            command = parse_command(message)
        except MalformedError as error:
            drop("malformed_message", detail=str(error))
            return
        unsure_us = self._out_of_touch_us(now_us)
        self._meet_controller(command, now_us)
        if command.HasField("correction"):
            self._correct(
                command.correction, unsure_us if command.HasField("receipt") else 0, now_us
            )
        for apply in (self._follow_orders, self._release, self._take_asks):
            try:
                apply(command, now_us)
            except MalformedError as error:
                drop("malformed_table", detail=str(error))
        if command.resync or command.HasField("receipt") or command.HasField("orders"):
            self._advance(now_us)
        elif command.HasField("asks"):
            self.soft.serve(self._buffer, self._clock_us)

    def connected(self, now_us: int) -> None:
        """Messages in either direction may have been lost."""
        if self.session.repairs:
            self._outbox.ask_for_orders(now_us, self._out_of_touch_us(now_us) // 1000)
        else:
            self._resync(now_us)
        self.session.greet(now_us)

    def take_reports(self, now_us: int, most_bytes: int = MAX_MESSAGE_BYTES) -> list[bytes]:
        packed = self._policy is Policy.LEAN and self.session.packs
        reports = self._outbox.take(most_bytes, packed=packed)
        for soft in self.soft.take(most_bytes):
            # Two serialised messages, joined, are one message with the fields of both.
            if len(reports) == 1 and len(reports[0]) + len(soft) < most_bytes // 2:
                reports[0] += soft
            else:
                reports.append(soft)
        return self.session.send(reports, now_us)

    @property
    def _pools_soft(self) -> bool:
        return self._may_pool_soft and self.session.pools_soft

    def _meet_controller(self, command: Command, now_us: int) -> None:
        session = self.session
        if command.resync:
            is_plain = not command.features & FEATURE_REPAIR
        else:
            is_plain = bool(command.orders.packet and not command.orders.residual_hz)
        must_resync = (command.resync and not session.repairs) or (is_plain and session.repairs)
        if is_plain:
            session.note_plain_controller(now_us)
            self.correction = Correction()
        elif command.resync:
            session.greet(now_us)
        if must_resync:
            self._resync(now_us)
        if command.HasField("receipt"):
            span_us = self._out_of_touch_us(now_us)
            if session.note_receipt(command.receipt, command.features, now_us) is Answer.CATCH_UP:
                self._resync(now_us, span_us)
        session.note_command(now_us)

    def _correct(self, new: Correction, missed_us: int, now_us: int) -> None:
        """The gateway may have missed this correction for `missed_us`."""
        if not correction.is_possible(new):
            drop("impossible_correction")
            return
        old, self.correction = self.correction, new
        if correction.is_jump(old, new):
            # The orders were followed in the wrong place, so they are asked for and served again.
            self._forget_the_orders()
            since_ms = min(new.wrong_for_ms + missed_us // 1000, self._lookback_us // 1000)
            self._outbox.ask_for_orders(now_us, since_ms)

    def _out_of_touch_us(self, now_us: int) -> int:
        """How far back the controllers may lack something, with a packet's life to spare."""
        silent_us = now_us - (now_us if self.session.heard_us is None else self.session.heard_us)
        return min(silent_us + self._short_lookback_us, self._lookback_us)

    def _resync(self, now_us: int, span_us: int | None = None) -> None:
        """Start again from what was heard. The controller ignores what it already has."""
        _resyncs.inc()
        self._forget_the_controller()
        since_us = self._clock_us - (self._short_lookback_us if span_us is None else span_us)
        self._announce(self._heard.ending_after(since_us), now_us)
        self._outbox.ask_for_orders(now_us + self._window_us, (span_us or 0) // 1000)

    def _forget_the_air(self) -> None:
        self._clock_us = 0
        self._buffer: LookbackBuffer = LookbackBuffer()
        self._heard: HeardHeaders = HeardHeaders(self._tolerance_us)

    def _forget_the_controller(self) -> None:
        self._forget_the_orders()
        self._local = LocalDecoder(self._buffer, self._tolerance_us)
        self._outbox = Outbox(one_item_each=self._policy is Policy.LITERAL)

    def _forget_the_orders(self) -> None:
        self._order_log = OrderLog()
        patience_us = self._short_lookback_us if self._window_us else 0
        self._tracker = Tracker(self._buffer, self._tolerance_us, patience_us)

    def _hear(self, bursts: Bursts, previous_clock_us: int, now_us: int) -> None:
        _bursts.inc(len(bursts))
        self._has_soft_bits |= bursts.soft_bits is not None
        headers, fragments = sort_out(bursts, previous_clock_us, self._clock_us + _MAX_AHEAD_US)
        unusable = len(bursts) - len(headers) - len(fragments)
        drop("unusable_burst", unusable, "out of time, or of no known size")
        if len(fragments):
            self._buffer.add(bursts, fragments)
        if len(headers) and len(self._channels_hz):
            replicas = read_headers(bursts, headers, self._channels_hz)
            first_heard = self._heard.add(replicas, self._clock_us)
            self._announce(replicas if self._policy is Policy.LITERAL else first_heard, now_us)

    def _announce(self, headers: Headers, now_us: int) -> None:
        if not len(headers):
            return
        self.soft.note_packets(headers, self._clock_us)
        if self._policy is Policy.LEAN:
            self._local.add(headers)
        else:
            _headers.inc(len(headers))
            self._outbox.add(headers, now_us + self._window_us)

    def _follow_orders(self, command: Command, now_us: int) -> None:
        if not command.HasField("orders"):
            return
        orders = Orders.read(command.orders)
        if (possible := correction.followable(orders, self.correction, self._clock_us)) is not None:
            orders = orders[possible]
        orders, revised = self._order_log.admit(orders, now_us)
        if revised:
            self._tracker.release(np.array(revised))
        if not len(orders):
            return
        _orders.inc(len(orders))
        orders = correction.for_radio(orders, self.correction)
        self.soft.note_packets(orders, self._clock_us)
        if self._on_track:
            self._on_track(orders)
        reach_us = self._lookback_us if self.session.repairs else self._short_lookback_us
        missed = self._tracker.follow(orders, since_us=self._clock_us - reach_us)
        drop("beyond_lookback", missed, "orders for packets that began before it")

    def _release(self, command: Command, now_us: int) -> None:
        if command.releases:
            packets = read_releases(command)
            self._order_log.release(packets, now_us)
            self._tracker.release(packets)

    def _take_asks(self, command: Command, now_us: int) -> None:
        if command.HasField("asks") and self._may_pool_soft:
            asks = SoftAsks.read(command.asks)
            possible = correction.followable(asks.orders, self.correction, self._clock_us or 1)
            asks = asks if possible is None else asks[possible]
            self.soft.ask(SoftAsks(correction.for_radio(asks.orders, self.correction), asks.wanted))

    def _advance(self, now_us: int) -> None:
        self.soft.serve(self._buffer, self._clock_us)
        if found := self._tracker.match(self._clock_us):
            if self._has_soft_bits and self._pools_soft:
                found.fragments.soft_bits = None
            _fragments.inc(len(found.fragments))
            self._outbox.add(found.fragments, self._due(found.packet_end_us, now_us))
        if not len(self._local):
            return
        self._local.is_wary = self.soft.look is not None
        packets, headers = self._local.try_due(self._clock_us)
        if packets:
            _packets.inc(len(packets))
            # It should get there before the neighbours ask for help with the same packet.
            self._outbox.add(packets, self._due(try_time_us(packets.headers), now_us))
        if headers:
            _headers.inc(len(headers))
            self._outbox.add(headers, now_us + 2 * self._window_us)

    def _due(self, needed_us: Array, now_us: int) -> int:
        if self._policy is not Policy.LEAN:
            return now_us + self._window_us
        slack_us = int(needed_us.min()) - self._clock_us
        return now_us + min(max(slack_us, self._window_us // 2), _IDLE_WINDOWS * self._window_us)
