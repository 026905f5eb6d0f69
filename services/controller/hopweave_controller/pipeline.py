"""The path from a batch of reports to orders and uplinks, as named steps. It does no I/O.

Any report can be taken again, by this controller or its heir, and a packet is still delivered once.
"""

import zlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np
from prometheus_client import Counter

from hopweave.arrays import Array
from hopweave.pooling.calibrator import MATCH
from hopweave.pooling.corrections import Corrections
from hopweave.service.drops import drop
from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, FEATURE_REPAIR
from hopweave.v1.uplink_pb2 import LossReason
from hopweave.wire.forwarding import Fragments, Headers, Packets
from hopweave.wire.uplinks import reason_name
from hopweave_controller import copies, uplinks
from hopweave_controller.batch import Batch, Reported
from hopweave_controller.collector import decide
from hopweave_controller.copies import Pool
from hopweave_controller.dispatch import Dispatcher
from hopweave_controller.index import PacketIndex
from hopweave_controller.packet import DELIVERED, LOST, MERGED, OPEN, RECORD, Packet
from hopweave_controller.placement import misplaced, move_packets, place_headers
from hopweave_controller.roster import Roster
from hopweave_controller.soft_payloads import PayloadPool
from hopweave_controller.timing import SETTLE_MS, Timing, lean_settles_ms
from hopweave_controller.wakes import Wakes

_fragments = Counter("hopweave_controller_fragments", "Fragment copies, by their fate.", ["fate"])
_first, _duplicate, _repeated, _late = map(
    _fragments.labels, ("first", "duplicate", "repeated", "late")
)
_uplinks = Counter("hopweave_controller_uplinks", "Packets delivered.")
_merged = Counter(
    "hopweave_controller_merged", "Packets that were another, as uncalibrated gateways heard it."
)
_gave_up = Counter("hopweave_controller_gave_up", "Packets given up on.", ["reason"])


@dataclass
class Outcome:
    """What must be stored before anything that came of it is published."""

    changed: dict[Packet, None] = field(default_factory=dict)
    uplinks: list[tuple[Packet, bytes]] = field(default_factory=list)
    losses: list[bytes] = field(default_factory=list)


class Pipeline:
    def __init__(
        self,
        index: PacketIndex,
        dispatcher: Dispatcher,
        roster: Roster,
        timing: Timing,
        corrections: Corrections,
        *,
        soft: bool = False,
    ) -> None:
        self.index, self._dispatcher, self._roster, self._timing = index, dispatcher, roster, timing
        self._put_in_force(corrections)
        self.soft = PayloadPool(index, roster, enabled=soft, lean=dispatcher.is_lean)
        self.open: dict[Packet, None] = dict.fromkeys(p for p in index if p.state == OPEN)
        """The oldest comes first."""
        self._wakes = Wakes()
        self._outcome = Outcome()
        self._matches: list[tuple[tuple[int, int], ...]] = []

    @property
    def due_us(self) -> int | None:
        """When `tick` next has work."""
        hard_us, soft_us = self._wakes.due_us, self.soft.due_us
        return hard_us if soft_us is None else min(soft_us, hard_us or soft_us)

    def process(self, batch: Batch, now_us: int) -> None:
        # Whole packets go first, as they can make the orders for their headers needless.
        if len(batch.packets):
            self._accept_packets(batch.packets, now_us)
        if len(batch.headers):
            self._merge_headers(batch.headers, now_us)
        for report in batch.soft:
            if count := len(report.headers):
                pooled = Reported(report.headers, np.full(count, report.gateway, np.uint64))
                self.soft.note_pooled_headers(self._merge_headers(pooled, now_us))
        if len(batch.fragments):
            self._merge_fragments(batch.fragments, now_us)
        for report in batch.soft:
            self.soft.take(report, now_us)
        for gateway, since_ms in batch.wanting_orders.items():
            recent = self.index.opened_since(now_us // 1000 - since_ms) if since_ms else []
            lost = [packet for packet in recent if packet.state == LOST]
            self._dispatcher.repeat([*lost, *self.open], gateway, now_us)

    def tick(self, read_until_us: int, now_us: int) -> None:
        """Do what has come due. No packet is judged by a time whose reports are still unread."""
        until_ms = read_until_us // 1000
        if due := self._wakes.take(until_ms):
            pool = Pool.of(due)
            spare = self.soft.spare(pool)
            payloads, reasons, nearly, flawed = decide(pool, until_ms, self._timing, spare)
            self._deliver_pooled(pool, payloads, flawed, now_us)
            self._give_up(pool, reasons)
            short = [packet for packet in due if packet.state == OPEN]
            if self._dispatcher.is_lean:
                self._ask_further(short, {pool.packets[row] for row in nearly}, until_ms, now_us)
            for packet in short:
                waits_ms = 0, self._timing.widen_ms, self._timing.hold_ms
                wait_ms = next(ms for ms in waits_ms if packet.settles_ms + ms > until_ms)
                self._wakes.add(packet, packet.settles_ms + wait_ms)
            self.soft.consider((packet for packet in due if packet.state == OPEN), now_us)
        if found := self.soft.tick(read_until_us, now_us):
            payloads = dict(enumerate(found.values()))
            self._deliver_pooled(Pool.of(list(found)), payloads, payloads, now_us)
        self.index.forget(until_ms)

    def resume(self, now_us: int) -> None:
        """After any break in messages, the open packets get their orders and their hold again."""
        self._wakes = Wakes()
        self._start_hold(self.open, now_us)
        self._dispatcher.order(list(self.open), now_us)

    def correct(self, corrections: Corrections, now_us: int) -> None:
        """Put new corrections in force, and move the packets that the old ones had misplaced."""
        jumps = corrections.jumps_since(self.corrections)
        self._put_in_force(corrections)
        if jumps:
            self._move(self.index.opened_since(min(jumps.values())), jumps, now_us)

    def inherit(self, now_us: int) -> None:
        """The last owner may have stopped before it heard of the corrections that are in force."""
        undelivered = (packet for packet in self.index if packet.state < DELIVERED)
        self._move(undelivered, self.corrections.jumps_since(Corrections.empty()), now_us)
        self.resume(now_us)

    def take_outcome(self) -> Outcome:
        outcome, self._outcome = self._outcome, Outcome()
        return outcome

    def take_matches(self) -> Array:
        matches, self._matches = self._matches, []
        return np.array(matches, MATCH)

    def _put_in_force(self, corrections: Corrections) -> None:
        self.corrections = corrections
        groups = zip(corrections.eui.tolist(), corrections.group.tolist(), strict=True)
        self._dispatcher.groups = dict(groups)

    def _move(self, packets: Iterable[Packet], jumps: dict[int, int], now_us: int) -> None:
        moved, merged = move_packets(self.index, misplaced(packets, self.corrections, jumps))
        self._outcome.changed |= dict.fromkeys(moved)
        self._close(merged, MERGED, now_us)
        _merged.inc(len(merged))
        self._start_hold([packet for packet in moved if packet.state == OPEN], now_us)
        self._dispatcher.order([packet for packet in moved if packet.state < DELIVERED], now_us)

    def _accept_packets(self, reported: Reported[Packets], now_us: int) -> None:
        headers, payloads = reported.rows.headers, reported.rows.payloads
        placed = place_headers(self.index, headers, reported.gateways, self.corrections, now_us)
        rows = [
            row
            for row, packet in enumerate(placed.packets)
            if packet and packet.state < DELIVERED and self._decoded(packet, payloads[row], now_us)
        ]
        if rows:
            packets = [packet for row in rows if (packet := placed.packets[row])]
            won = np.array(rows)
            messages = uplinks.gateway_uplinks(reported[won], packets, placed.start_us[won], now_us)
            self._deliver(packets, messages, now_us)

    def _merge_headers(self, reported: Reported[Headers], now_us: int) -> list[Packet]:
        """Returns the packets that they opened."""
        placed = place_headers(
            self.index, reported.rows, reported.gateways, self.corrections, now_us
        )
        opened = dict.fromkeys(placed.opened)
        self.open |= opened
        self._outcome.changed |= opened
        for packet in opened:
            if self._dispatcher.is_lean:
                packet.settles_ms = lean_settles_ms(packet.settles_ms, now_us // 1000)
            self._wakes.add(packet, packet.settles_ms)
        self._dispatcher.order(placed.opened, now_us)
        self._dispatcher.join(
            (
                (p, gateway)
                for p, gateway in placed.joined
                if p.state == OPEN or self._repairs(gateway)
            ),
            now_us,
        )
        return placed.opened

    def _merge_fragments(self, reported: Reported[Fragments], now_us: int) -> None:
        offered, by_number = copies.offer(reported.rows, reported.gateways), self.index.by_number
        packets, rows, unknown, late = [], [], 0, 0
        for row, number in enumerate(offered.numbers):
            if (packet := by_number.get(number)) is None:
                unknown += len(offered.records[row])
            elif packet.state == OPEN or (
                packet.state == LOST and self._repaired(offered.records[row])
            ):
                packets.append(packet)
                rows.append(row)
            else:
                late += len(offered.records[row])
        drop("unknown_packet", unknown // RECORD.itemsize)
        _late.inc(late // RECORD.itemsize)
        if not packets:
            return

        soft_bits = offered.soft_bits and [offered.soft_bits[row] for row in rows]
        pool, gained, fates = copies.merge(packets, [offered.records[r] for r in rows], soft_bits)
        _first.inc(fates.first)
        _duplicate.inc(fates.duplicate)
        _repeated.inc(fates.repeated)
        drop("fragment_out_of_range", fates.out_of_range)
        drop("too_many_copies", fates.overflow)
        decided = decide(pool, now_us // 1000, self._timing, self.soft.spare(pool))
        self._deliver_pooled(pool, decided.payloads, decided.flawed, now_us)
        pool.store([row for row in gained if packets[row].state < DELIVERED])
        if lost := [packets[row] for row in gained if packets[row].state == LOST]:
            # The log of reports is kept only for as long as the open packets need it.
            self._outcome.changed |= dict.fromkeys(lost)
            self.soft.consider(lost, now_us)

    def _deliver_pooled(
        self, pool: Pool, payloads: dict[int, bytes], flawed: Iterable[int], now_us: int
    ) -> None:
        new = {
            r: data for r, data in payloads.items() if self._decoded(pool.packets[r], data, now_us)
        }
        if new:
            messages = uplinks.pooled_uplinks(pool, new, [r for r in flawed if r in new], now_us)
            self._deliver([pool.packets[row] for row in new], messages, now_us)

    def _decoded(self, packet: Packet, payload: bytes, now_us: int) -> bool:
        """Take note of a packet's payload, and say whether the transmission is new."""
        packet.digest = packet.word << 32 | zlib.crc32(payload)
        if (first := self.index.delivered_as(packet, self._may_step)) is None:
            packet.state = DELIVERED
            self.index.note_payload(packet)
            return True
        both = first, packet
        self._matches.append(
            (
                (first.witnesses[0], packet.witnesses[0]),
                (first.reported_starts_us[0], packet.reported_starts_us[0]),
                (first.reported_origin_hz, packet.reported_origin_hz),
            )
        )
        first.sightings += packet.sightings
        self._outcome.changed |= dict.fromkeys(both)
        self._close([packet], MERGED, now_us)
        _merged.inc()
        return False

    def _deliver(self, packets: list[Packet], messages: list[bytes], now_us: int) -> None:
        _uplinks.inc(len(packets))
        self._outcome.uplinks += zip(packets, self.soft.mark(packets, messages), strict=True)
        self._close(packets, DELIVERED, now_us)

    def _close(self, packets: list[Packet], state: int, now_us: int) -> None:
        for packet in packets:
            packet.close(state)
            self.open.pop(packet, None)
            self._outcome.changed[packet] = None
        self.soft.forget(packets)
        self._dispatcher.release(packets, now_us)

    def _give_up(self, pool: Pool, reasons: dict[int, LossReason]) -> None:
        if reasons:
            self._outcome.losses += uplinks.losses(pool, reasons)
            self.soft.forget(pool.packets[row] for row in reasons)
        for row, reason in reasons.items():
            _gave_up.labels(reason_name(reason)).inc()
            packet = pool.packets[row]
            packet.state = LOST
            del self.open[packet]
            self._outcome.changed[packet] = None

    def _ask_further(
        self, short: list[Packet], nearly: set[Packet], until_ms: int, now_us: int
    ) -> None:
        self._dispatcher.ask_neighbours((p for p in short if p.settles_ms <= until_ms), now_us)
        for packet in short:
            if packet.settles_ms + self._timing.widen_ms <= until_ms:
                self._dispatcher.widen(packet, now_us, far=packet in nearly)

    def _start_hold(self, packets: Collection[Packet], now_us: int) -> None:
        self.soft.restart(packets)
        for packet in packets:
            packet.settles_ms = max(packet.settles_ms, now_us // 1000 + SETTLE_MS)
            self._wakes.add(packet, packet.settles_ms)

    def _may_step(self, gateway: int) -> bool:
        """A gateway that takes no corrections is trusted to keep a steady clock."""
        return self._roster.supports(gateway, FEATURE_CALIBRATION)

    def _repaired(self, records: bytes) -> bool:
        return any(map(self._repairs, np.frombuffer(records, RECORD)["gateway"].tolist()))

    def _repairs(self, gateway: int) -> bool:
        """Whether a gateway may be making up for an outage, however late its reports are."""
        return self._roster.supports(gateway, FEATURE_REPAIR)
