"""Real oscillators and clocks: measured origins, and gateways that disagree."""

import time
from dataclasses import replace

from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.origin import SAME_ORIGIN_HZ
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, FEATURE_REPAIR, Hello, Report
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.controller.ordering import require_one_packet
from hopweave_lab.conformance.kit import place_of, require_one, require_origin, require_some
from hopweave_lab.conformance.messages import Row
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.harness.sample import SamplePacket, report
from hopweave_lab.traffic.identity import Identity, Radio, identity_of

_APART_HZ = SAME_ORIGIN_HZ * 9 // 10
# By their place among the kit's gateways: how far ahead each clock is, in µs, and how high each
# radio measures, in Hz.
_STRANGERS = {20: (0, 0), 21: (700_000, 1500)}
_NEIGHBOURS = {30: (100_000, -200), 31: (-850_000, 1600), 32: (600_000, -1700)}
_BETWEEN_PACKETS_S = 0.1


@RULES.rule(
    "C24", "Reports within the origin tolerance are of one packet", feature=FEATURE_CALIBRATION
)
async def _merges_origins(kit: ControllerKit) -> None:
    """One pair lies far beyond the grids, and the other on both sides of two grids' boundary."""
    for grid_offset, error_hz in ((-26, 26_000), (3, 150)):
        packet = kit.packet(grid_offset=grid_offset, carrier_error_hz=error_hz)
        other = replace(packet, carrier_error_hz=error_hz + _APART_HZ)
        twin = replace(packet, carrier_error_hz=error_hz - round(SLOT_HZ))
        number = await kit.open(packet)
        kit.report(report(other.header()), 1)
        if await kit.open(twin) == number:
            raise ViolationError("packets a slot apart have one number", kit.orders(twin)[0])
        await kit.settle()
        require_one_packet(kit, packet)
        require_origin(kit.orders(packet)[0], packet, 0)
        kit.supply(packet, number)
        require_origin(await kit.delivered(packet), packet, _APART_HZ)


@RULES.rule(
    "C25",
    "One transmission is one uplink, whatever the gateways' clocks say",
    feature=FEATURE_CALIBRATION,
)
async def _delivers_once(kit: ControllerKit) -> None:
    packet = kit.packet(8, payload_start_us=now_us() - 2_500_000)
    again = replace(packet, payload_start_us=packet.end_us + 1_000_000)
    payload = {"payload": packet.payload.hex()}
    with kit.online(FEATURE_CALIBRATION, *_STRANGERS):
        await kit.settle()
        for gateway, errors in _STRANGERS.items():
            await _hand_in(kit, _as_heard(packet, *errors), gateway)
        await kit.settle(lambda: kit.rows("uplink", payload))
        first = require_one(kit.rows("uplink", payload), "the uplink of one transmission")
        since = kit.mark()
        await _hand_in(kit, again, min(_STRANGERS))
        await kit.settle(lambda: kit.rows("uplink", payload, since=since))
    second = require_one(kit.rows("uplink", payload, since=since), "the uplink of a repeated frame")
    if second.fields["id"] == first.fields["id"]:
        raise ViolationError("a frame that was sent twice has one id", second)


@RULES.rule("C26", "It calibrates gateways that hear the same packets", feature=FEATURE_CALIBRATION)
async def _calibrates(kit: ControllerKit) -> None:
    repairs = FEATURE_REPAIR * await kit.supports(FEATURE_REPAIR)
    with kit.online(FEATURE_CALIBRATION | repairs, *_NEIGHBOURS):
        await kit.settle()
        await _share_packets(kit)
        if repairs:
            gateway, since = max(_NEIGHBOURS, key=lambda g: bool(_corrections(kit, g))), kit.mark()
            kit.report(Report(hello=Hello(session=1)), gateway)
            await kit.settle(lambda: _corrections(kit, gateway, since))
            require_some(_corrections(kit, gateway, since), "the correction, after a hello")

        packet, since = kit.packet(), kit.mark()
        _report_from_all(kit, packet)
        await kit.settle(lambda: _orders_of(kit, packet, since))
        orders = _orders_of(kit, packet, since)
        order = require_some(orders, "the order for a header")
        if others := [row for row in orders if not row.has({"packet": order.fields["packet"]})]:
            raise ViolationError("calibrated gateways' reports opened two packets", others[0])
        if not _agree(kit, [identity_of(order.fields), *_corrected(kit, packet)]):
            raise ViolationError("the order is not where the corrections put the packet", order)
        for first, gateway in enumerate(_NEIGHBOURS, 1):
            share = range(first, packet.fragment_count, 4)
            kit.supply(packet, order.fields["packet"], share, gateway)
        payload = {"payload": packet.payload.hex()}
        await kit.settle(lambda: kit.rows("uplink", payload))
        require_one(kit.rows("uplink", payload), "the uplink from calibrated gateways' fragments")


async def _share_packets(kit: ControllerKit) -> None:
    """Until the corrections bring the gateways together."""
    deadline_s, packet = time.monotonic() + kit.settings.timeout_s, kit.packet(8)
    while not await kit.within(_BETWEEN_PACKETS_S, lambda: _agree(kit, _corrected(kit, packet))):
        if time.monotonic() > deadline_s:
            last = [row for gateway in _NEIGHBOURS for row in _corrections(kit, gateway)[-1:]]
            reason = f"after {kit.settings.timeout_s:g} s its corrections leave the gateways apart"
            raise ViolationError(reason, last[0] if last else None)
        _report_from_all(kit, kit.packet(8))


async def _hand_in(kit: ControllerKit, packet: SamplePacket, gateway: int) -> None:
    """The header, and every fragment if it is ordered. The controller may know it already."""
    since = kit.mark()
    kit.report(report(packet.header()), gateway)
    await kit.settle(lambda: _orders_of(kit, packet, since))
    for order in _orders_of(kit, packet, since)[-1:]:
        kit.supply(packet, order.fields["packet"], by=gateway)


def _as_heard(packet: SamplePacket, ahead_us: int, high_hz: int) -> SamplePacket:
    start_us = packet.payload_start_us + ahead_us
    return replace(packet, payload_start_us=start_us, carrier_error_hz=high_hz)


def _report_from_all(kit: ControllerKit, packet: SamplePacket) -> None:
    for gateway, errors in _NEIGHBOURS.items():
        kit.report(report(_as_heard(packet, *errors).header()), gateway)


def _orders_of(kit: ControllerKit, packet: SamplePacket, since: int) -> list[Row]:
    """By the word alone, as the network's time is the controller's to choose."""
    return kit.rows("order", {"word": packet.air.word}, since=since)


def _corrections(kit: ControllerKit, gateway: int, since: int = 0) -> list[Row]:
    return kit.sent_to(gateway, "correction", since=since)


def _corrected(kit: ControllerKit, packet: SamplePacket) -> list[Identity]:
    """Where each gateway's latest correction puts its report of a packet."""
    places = []
    for gateway, errors in _NEIGHBOURS.items():
        told = _corrections(kit, gateway)
        radio = Radio(*(told[-1].fields[name] for name in Radio._fields)) if told else Radio()
        places.append(radio.to_network(place_of(_as_heard(packet, *errors))))
    return places


def _agree(kit: ControllerKit, places: list[Identity]) -> bool:
    tolerances = kit.tolerance_us, SAME_ORIGIN_HZ / 2
    return all(one.is_near(other, *tolerances) for one in places for other in places)
