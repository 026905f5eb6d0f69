"""Ask for soft values where hard pooling has failed. It does no I/O, and is told the time.

Nothing here is stored. The answers are in the log of reports, so an heir finds them there, and asks
again for the rest.
"""

import heapq
from collections import Counter as Tally
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from prometheus_client import Counter

from hopweave.arrays import Array
from hopweave.phy import fragments
from hopweave.phy.frame import FRAGMENT_BITS, MAX_FRAGMENTS
from hopweave.pooling.gathering import Decoded, Gathering, decode_gathered
from hopweave.v1.forwarding_pb2 import Command
from hopweave.v1.uplink_pb2 import Uplinks
from hopweave.wire.soft import (
    SLOT_GAIN_DB,
    SOFT_BITS_PER_LLR,
    SoftAsks,
    SoftValues,
    spare_for_bit_errors,
)
from hopweave.wire.uplinks import SoftCopyTable
from hopweave_controller.copies import Pool
from hopweave_controller.index import PacketIndex
from hopweave_controller.packet import DELIVERED, OPEN, RECORD, Packet, orders_for
from hopweave_controller.roster import Roster
from hopweave_controller.soft_reports import SoftReport

WAVES = (1, 2, 3, 4)
"""How many further gateways are asked each time."""

_HOPELESS = (0.0, 0.1, 0.3, 0.6)
"""Before each wave: with less than this share of the information needed, it is not asked for."""
_FIRST_US, _LEAN_FIRST_US = 100_000, 300_000
"""From a packet's settling, for its last hard fragments. Under lean, some are ordered then."""
_PATIENCE_US = 2_000_000
_NEIGHBOURS = 12
_AMPLE_SINR = 4.0
"""A fragment with this Es/N0 has one bit in two hundred wrong. More of it would add little."""
_ASK_BYTES = 40
_EVERY_FRAGMENT = np.ones(MAX_FRAGMENTS, bool)

_asks = Counter(
    "hopweave_controller_soft_asks", "Asks for one packet's soft values at one gateway."
)
_values = Counter("hopweave_controller_soft_fragments", "Fragments whose soft values were taken.")
_saved = Counter("hopweave_controller_soft_uplinks", "Packets that soft pooling saved.")


@dataclass(eq=False)
class _Case:
    gathering: Gathering
    due_us: int = 0
    wave: int = 0
    tried: tuple[int, int] = (0, 0)
    """How many soft values and bytes of hard ones there were, when it was last decoded."""
    asked: Tally[int] = field(default_factory=Tally)
    awaited: set[int] = field(default_factory=set)
    answered: set[int] = field(default_factory=set)
    supplied: Tally[int] = field(default_factory=Tally)


class PayloadPool:
    def __init__(self, index: PacketIndex, roster: Roster, *, enabled: bool, lean: bool) -> None:
        self._first_us = _LEAN_FIRST_US if lean else _FIRST_US
        self._index, self._roster, self._enabled = index, roster, enabled
        self._cases: dict[Packet, _Case] = {}
        self._wakes: list[tuple[int, int]] = []
        self._asks: dict[int, list[tuple[Packet, Array]]] = {}
        self._by_header: set[Packet] = set()
        self._by_payload: dict[Packet, Decoded] = {}

    @property
    def due_us(self) -> int | None:
        return self._wakes[0][0] if self._wakes else None

    @property
    def waiting(self) -> int:
        """The packets that it is still working on."""
        return sum(case.due_us > 0 for case in self._cases.values())

    def spare(self, pool: Pool) -> Array | int:
        """For hard pooling, since a radio that demodulates on demand makes bit errors."""
        if not self._roster.noisy:
            return 0
        noisy = [not self._roster.noisy.isdisjoint(packet.witnesses) for packet in pool.packets]
        return np.asarray(spare_for_bit_errors(pool.words) * np.array(noisy, bool))

    def consider(self, packets: Iterable[Packet], now_us: int) -> None:
        """For packets that have ended, and that hard pooling has not decoded."""
        if self._enabled and self._roster.has_soft_gateways:
            for packet in packets:
                if packet not in self._cases:
                    self._wake(packet, now_us + self._first_us)
                elif not self._cases[packet].due_us:
                    self._wake(packet, now_us)

    def restart(self, packets: Iterable[Packet]) -> None:
        """For packets whose asks may have been lost, or have pointed to the wrong place."""
        for packet in self._cases.keys() & packets if self._cases else ():
            case = self._cases[packet]
            case.wave, case.due_us, case.asked, case.awaited = 0, 0, Tally(), set()
            case.answered &= case.supplied.keys()

    def note_pooled_headers(self, opened: Iterable[Packet]) -> None:
        self._by_header.update(opened)

    def take(self, report: SoftReport, now_us: int) -> None:
        if not self._enabled:
            return
        values, gateway = report.values, report.gateway
        for packet in self._undelivered(values.packet):
            case = self._case(packet)
            new = case.gathering.add(gateway, values[values.packet == packet.number])
            case.supplied[gateway] += new
            _values.inc(new)
            if not case.awaited:
                self._wake(packet, now_us)
        for packet in self._undelivered(report.answered.answered):
            case = self._case(packet)
            case.answered.add(gateway)
            case.awaited.discard(gateway)
            if not case.awaited:
                self._wake(packet, now_us)

    def tick(self, read_until_us: int, now_us: int) -> dict[Packet, bytes]:
        """Decode the packets whose answers are in, and ask for more of those that still fail."""
        due: dict[Packet, _Case] = {}
        while self._wakes and self._wakes[0][0] <= read_until_us:
            due_us, number = heapq.heappop(self._wakes)
            packet = self._index.by_number.get(number)
            if packet and (case := self._cases.get(packet)) and case.due_us == due_us:
                case.due_us, due[packet] = 0, case
        changed = {}
        for packet, case in due.items():
            case.gathering.set_hard_copies(*_hard_copies(packet))
            had, case.tried = case.tried, (len(case.gathering), len(packet.records))
            if len(case.gathering) and had != case.tried:
                changed[packet] = case.gathering
        results = zip(changed, decode_gathered(list(changed.values())), strict=True)
        found = {packet: decoded for packet, decoded in results if decoded}
        self._by_payload |= found
        for packet, case in due.items():
            if packet not in found and not self._ask(packet, case, now_us) and packet.state != OPEN:
                del self._cases[packet]
        return {packet: decoded.payload for packet, decoded in found.items()}

    def mark(self, packets: list[Packet], uplinks: list[bytes]) -> list[bytes]:
        """Say in these serialised uplinks which of them soft pooling saved."""
        if not (self._by_header or self._by_payload):
            return uplinks
        return [self._mark(*pair) for pair in zip(packets, uplinks, strict=True)]

    def forget(self, packets: Iterable[Packet]) -> None:
        for packet in packets if self._cases or self._by_header else ():
            self._cases.pop(packet, None)
            self._by_payload.pop(packet, None)
            self._by_header.discard(packet)

    def take_commands(self, most_bytes: int) -> Iterator[tuple[int, bytes]]:
        """Gateways, and serialised `Command` messages."""
        waiting, self._asks = self._asks, {}
        step = max(most_bytes // _ASK_BYTES - 2, 1)
        for gateway, asks in waiting.items():
            for first in range(0, len(asks), step):
                packets, wanted = zip(*asks[first : first + step], strict=True)
                command = Command()
                SoftAsks(orders_for(packets), np.array(wanted)).write(command.asks)
                yield gateway, command.SerializeToString()

    def _undelivered(self, numbers: Array) -> list[Packet]:
        found = map(self._index.by_number.get, dict.fromkeys(numbers.tolist()))
        return [packet for packet in found if packet and packet.state < DELIVERED]

    def _case(self, packet: Packet) -> _Case:
        if packet not in self._cases:
            self._cases[packet] = _Case(Gathering(packet.word))
        return self._cases[packet]

    def _wake(self, packet: Packet, due_us: int) -> None:
        self._case(packet).due_us = due_us
        heapq.heappush(self._wakes, (due_us, packet.number))

    def _ask(self, packet: Packet, case: _Case, now_us: int) -> bool:
        """The next wave, unless it could not help. A gateway that was silent is asked once more."""
        gathering, silent = case.gathering, [g for g in case.awaited if case.asked[g] < 2]
        case.awaited = set()
        if gathering.attempts.is_over:
            return False
        gateways, wanted = silent, _wanted(gathering)
        if case.wave < len(WAVES) and (silent or gathering.information >= _HOPELESS[case.wave]):
            known = case.answered | case.asked.keys()
            able = (g for g in self._promising(packet, case) if g not in known)
            gateways = silent + [g for g, _ in zip(able, range(WAVES[case.wave]), strict=False)]
            case.wave += len(gateways) > len(silent)
        for gateway in gateways:
            # One that lists no channels has only the soft bits of bursts that it has reported.
            mask = wanted if self._roster.channels_hz(gateway) else _EVERY_FRAGMENT
            self._asks.setdefault(gateway, []).append((packet, mask))
        if gateways:
            _asks.inc(len(gateways))
            case.asked.update(gateways)
            case.awaited.update(gateways)
            self._wake(packet, now_us + _PATIENCE_US)
        return bool(gateways)

    def _promising(self, packet: Packet, case: _Case) -> list[int]:
        """Those that heard most of the packet, and then the neighbours of the best two."""
        heard = Tally(np.frombuffer(packet.records, RECORD)["gateway"].tolist())
        ranked = dict.fromkeys(gateway for gateway, _ in heard.most_common())
        best = [gateway for gateway, _ in (heard + case.supplied).most_common(2)]
        for count in range(1, _NEIGHBOURS + 1):
            ranked |= dict.fromkeys(sorted(self._roster.around(best, count)))
        return list(filter(self._roster.gives_soft, ranked))

    def _mark(self, packet: Packet, uplink: bytes) -> bytes:
        decoded = self._by_payload.get(packet)
        if not decoded and packet not in self._by_header:
            return uplink
        batch = Uplinks.FromString(uplink)
        if batch.uplinks[0].decoded_by_gateway:
            return uplink
        _saved.inc()
        soft = batch.uplinks[0].soft
        soft.SetInParent()
        soft.header = packet in self._by_header
        if decoded:
            SoftCopyTable(decoded.radios, decoded.fragments).write(soft)
        return batch.SerializeToString()


def _wanted(gathering: Gathering) -> Array:
    sinr = gathering.sinr()
    # With that many good fragments hard pooling would have succeeded, so their levels flatter them.
    if np.count_nonzero(sinr >= _AMPLE_SINR) > (gathering.code.threshold + len(sinr)) / 2:
        sinr = gathering.sinr(hard=False) / 4
    return np.pad(sinr < _AMPLE_SINR, (0, MAX_FRAGMENTS - len(sinr)))


def _hard_copies(packet: Packet) -> tuple[Array, SoftValues]:
    """A hard bit is as sure as its fragment's level makes it, but never quite sure."""
    records = np.frombuffer(packet.records, RECORD)
    sinr = 10 ** ((records["snr_db"] + SLOT_GAIN_DB) / 10)
    sizes = np.minimum(0.6 + 1.2 * sinr, 4.4)[:, None]
    llrs = sizes * (2.0 * fragments.to_bits(records["bits"]) - 1)
    if packet.soft_bits:
        given = np.frombuffer(packet.soft_bits.ljust(llrs.size, b"\0"), np.int8)
        soft_bits = given.reshape(-1, FRAGMENT_BITS) / SOFT_BITS_PER_LLR
        llrs = np.where(records["has_soft_bits"][:, None], soft_bits, llrs)
    rows = records["fragment"] < MAX_FRAGMENTS
    numbers = np.full(len(records), packet.number)
    return records["gateway"][rows], SoftValues.of_llrs(numbers, records["fragment"], sinr, llrs)[
        rows
    ]
