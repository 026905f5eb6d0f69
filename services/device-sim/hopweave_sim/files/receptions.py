"""Rows that are receptions of one packet, by several gateways or at several stages of a server."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from hopweave.phy.data_rates import DataRate
from hopweave_sim.files.choices import RowKind, how_to_choose
from hopweave_sim.files.frame_fields import header_of
from hopweave_sim.files.logs.layout import Entry
from hopweave_sim.files.payloads import Content
from hopweave_sim.files.positions import Position

# A device repeats a frame only after its second receive window, 2 s after the packet's end.
_REPEAT_US = 2_000_000
# No LR-FHSS packet is as short as this, so one radio cannot have sent two.
_AIRTIME_US = 500_000
_INSTANT_US = 1_000


@dataclass(slots=True, kw_only=True)
class Uplink:
    """One row. Unknown values are marked as in `TrafficLog`."""

    entry: Entry
    time_us: int
    rate: DataRate
    dev_addr: int
    frame_counter: int
    content: Content
    tx_power_dbm: float
    position: Position | None
    frequency_hz: int
    device: str
    gateway: str


@dataclass(slots=True)
class _Packet:
    uplink: Uplink
    gateways: set[str] = field(default_factory=set)


def merge_receptions(uplinks: Sequence[Uplink], chosen: RowKind | None) -> list[Uplink]:
    """One uplink for each packet, at the time of its first reception. Both are in order of time."""
    if chosen == "packets":
        return list(uplinks)
    if chosen is None:
        _refuse_if_unsure(uplinks)
    packets: list[_Packet] = []
    latest: dict[Hashable, _Packet] = {}
    for uplink in uplinks:
        names: list[Hashable] = [(uplink.rate.name, name) for name in _identities(uplink)]
        is_sure = bool(names)
        if not is_sure and (chosen or (uplink.gateway and _is_named(uplink))):
            names = [(uplink.rate.name, uplink.dev_addr, uplink.device, uplink.content.frame)]
        for packet in filter(None, map(latest.get, names)):
            window_us = _window_us(packet, uplink, is_sure, chosen)
            if uplink.time_us - packet.uplink.time_us <= window_us and _agree(
                packet.uplink, uplink
            ):
                packet.uplink = _completed(packet.uplink, uplink)
                break
        else:
            packets.append(packet := _Packet(uplink))
        packet.gateways.add(uplink.gateway)
        latest |= dict.fromkeys(names, packet)
    return [packet.uplink for packet in packets]


def _identities(uplink: Uplink) -> Iterator[Hashable]:
    """What tells this frame from all others of its time."""
    if frame := uplink.content.frame:
        if header := header_of(frame):
            yield header.dev_addr, header.frame_counter
        elif uplink.entry.layout.program:
            yield frame
    if uplink.frame_counter >= 0:
        if uplink.dev_addr >= 0:
            yield uplink.dev_addr, uplink.frame_counter & 0xFFFF
        if uplink.device:
            yield uplink.device, uplink.frame_counter & 0xFFFF


def _is_named(uplink: Uplink) -> bool:
    """Whether anything but its time could tell the row from another device's."""
    return uplink.dev_addr >= 0 or bool(uplink.device or uplink.content.frame)


def _window_us(packet: _Packet, uplink: Uplink, is_sure: bool, chosen: RowKind | None) -> int:
    """The more a row looks like another view of the packet, the later it may come."""
    layout = uplink.entry.layout
    is_new_gateway = bool(uplink.gateway) and uplink.gateway not in packet.gateways
    if not is_sure:
        places = {row.position and row.position[:2] for row in (packet.uplink, uplink)}
        if (uplink.gateway and not is_new_gateway) or (len(places) > 1 and not chosen):
            return -1
        return _AIRTIME_US if _is_named(uplink) else _INSTANT_US
    if is_new_gateway or (layout.program and layout != packet.uplink.entry.layout):
        return _REPEAT_US
    is_reception = chosen or layout.program or layout.gateway or layout.signal
    return _AIRTIME_US if is_reception else _INSTANT_US


def _agree(first: Uplink, second: Uplink) -> bool:
    ours, theirs = first.content, second.content
    if ours.frame and theirs.frame and ours.frame != theirs.frame:
        return False
    if min(first.dev_addr, second.dev_addr) >= 0 and first.dev_addr != second.dev_addr:
        return False
    counters = (first.frame_counter, second.frame_counter)
    if min(counters) >= 0 and (counters[0] - counters[1]) & 0xFFFF:
        return False
    # A server's stages differ on the size, as the later ones have dropped the MAC commands.
    is_comparable = ours.size and theirs.size and not second.entry.layout.program
    return not is_comparable or ours.size == theirs.size


def _completed(first: Uplink, second: Uplink) -> Uplink:
    return replace(
        first,
        dev_addr=max(first.dev_addr, second.dev_addr),
        frame_counter=max(first.frame_counter, second.frame_counter),
        content=max(first.content, second.content, key=lambda c: (bool(c.frame), c.size)),
        position=first.position or second.position,
        frequency_hz=first.frequency_hz or second.frequency_hz,
    )


def _refuse_if_unsure(uplinks: Sequence[Uplink]) -> None:
    """With no device named, only their times can tell that rows are of one packet."""
    nameless = [u for u in uplinks if u.gateway and not _is_named(u)]
    # Times in whole seconds coincide by chance.
    if all((uplink.time_us - uplinks[0].time_us) % 1_000_000 == 0 for uplink in nameless):
        return
    twins = [
        (first, second)
        for first, second in pairwise(nameless)
        if second.time_us - first.time_us <= _INSTANT_US
        and first.gateway != second.gateway
        and first.rate == second.rate
        and _agree(first, second)
    ]
    if 5 * len(twins) >= len(nameless):
        first, second = twins[0]
        raise second.entry.record.error(
            f"this row and line {first.entry.record.line} could be two packets, or two gateways'"
            f" receptions of one: {how_to_choose('traffic.rows_are', 'packets', 'receptions')}"
        )
