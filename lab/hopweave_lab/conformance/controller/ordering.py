"""From headers to orders: which packet is this, and who is told?"""

from dataclasses import replace

from hopweave.policy import Policy
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import Status
from hopweave.v1.position_pb2 import Position
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.kit import (
    CHANNELS_HZ,
    identity,
    require_fields,
    require_none,
    require_one,
    require_some,
)
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.harness.sample import SamplePacket, report

_NEIGHBOURS, _SITES = 6, 48


@RULES.rule("C1", "It answers a new header with an order", basic=True)
async def _orders(kit: ControllerKit) -> None:
    packet, order = await kit.probe(kit.settings.start_timeout_s)
    require_fields(order, identity(packet))
    if kit.settings.policy is not Policy.LEAN and order.message.topic != kit.topics.orders:
        raise ViolationError(f"the order is not on {kit.topics.orders}", order)


@RULES.rule("C3", "It orders a packet once, however often its header is reported")
async def _orders_once(kit: ControllerKit) -> None:
    packet = kit.packet()
    kit.report(report(packet.header(0), packet.header(0), packet.header(1)))
    await kit.ordered(packet)
    for gateway, countdown in ((0, 0), (1, 2), (2, 1)):
        kit.report(report(packet.header(countdown)), gateway)
    await kit.settle()
    require_one_packet(kit, packet)


@RULES.rule("C4", "Reports within the clock tolerance are of one packet")
async def _merges_across_clocks(kit: ControllerKit) -> None:
    """Each pair lies across a boundary at which an implementation may round the time."""
    gap_us, packets = kit.tolerance_us * 9 // 10, []
    for round_us in (1_000_000, 1 << 20):
        for sign in (1, -1):
            boundary_us = (now_us() // round_us + 1) * round_us
            packet = kit.packet(payload_start_us=boundary_us - sign * (gap_us // 2))
            other = replace(packet, payload_start_us=packet.payload_start_us + sign * gap_us)
            kit.report(report(packet.header()), 0)
            kit.report(report(other.header()), 1)
            packets.append(packet)
    await kit.settle(lambda: all(map(kit.orders, packets)))
    for packet in packets:
        require_one_packet(kit, packet)


@RULES.rule("C5", "Packets that differ in anything are kept apart")
async def _keeps_apart(kit: ControllerKit) -> None:
    first = kit.packet(grid_offset=3)
    later_us = first.payload_start_us + 5 * kit.tolerance_us // 2
    packets = {
        "nothing": first,
        "its grid offset": replace(first, grid_offset=4),
        "its channel": replace(first, channel_hz=CHANNELS_HZ["US915"][1]),
        "its length": replace(first, payload=first.payload[1:]),
        "its start": replace(first, payload_start_us=later_us),
    }
    kit.report(report(*(packet.header() for packet in packets.values())))
    numbers: set[int] = set()
    for difference, packet in packets.items():
        number = await kit.ordered(packet, f"the order for a twin that differs in {difference}")
        if number in numbers:
            raise ViolationError("two packets have one number", kit.orders(packet)[0])
        numbers.add(number)


@RULES.rule("C20", "Under broadcast, it releases a delivered packet", policy=Policy.BROADCAST)
async def _releases(kit: ControllerKit) -> None:
    packet = kit.packet()
    number = await kit.open(packet)
    kit.supply(packet, number, range(3))
    await kit.settle()
    require_none(kit.rows("release", {"packet": number}), "it released an undecoded packet")
    kit.supply(packet, number)
    await kit.settle(lambda: kit.rows("release", {"packet": number}))
    release = require_some(kit.rows("release", {"packet": number}), "the release")
    if release.message.topic != kit.topics.orders:
        raise ViolationError(f"the release is not on {kit.topics.orders}", release)


@RULES.rule(
    "C21", "Under literal, each order has its own message and no release", policy=Policy.LITERAL
)
async def _orders_singly(kit: ControllerKit) -> None:
    since, packets = kit.mark(), [kit.packet() for _ in range(3)]
    kit.report(report(*(packet.header() for packet in packets)))
    for packet in packets:
        kit.supply(packet, await kit.ordered(packet))
    await kit.delivered(packets[-1])
    require_none(kit.rows("release", since=since), "it sent a release")
    for message in kit.received[since:]:
        if sum(row.kind == "order" for row in message.rows) > 1:
            raise ViolationError("a message has more than one order", message)


@RULES.rule("C22", "Under lean, it orders only the reporter's neighbours", policy=Policy.LEAN)
async def _orders_neighbours(kit: ControllerKit) -> None:
    """The gateways stand in a line, in an order that their EUIs do not give away."""
    line = [kit.gateways[100 + place * 7 % _SITES] for place in range(_SITES)]
    for place, eui in enumerate(line):
        position = Position(x_m=1000 * place, y_m=0, latitude=47, longitude=8 + place / 76)
        kit.publish(kit.topics.status(eui), Status(online=True, position=position))
    try:
        await kit.settle()
        packet = kit.packet()
        kit.report(report(packet.header()), kit.gateways.index(line[0]))
        await kit.settle(lambda: len(kit.orders(packet)) > _NEIGHBOURS)
    finally:
        with kit.unrecorded():
            for eui in line:
                kit.publish(kit.topics.status(eui), Status(online=False, name="gone"))
    orders = kit.orders(packet)
    far = kit.topics.orders, kit.topics.down(line[-1])
    require_none([o for o in orders if o.message.topic in far], "the farthest gateway is ordered")
    for place, eui in enumerate(line[: _NEIGHBOURS + 1]):
        own = [order for order in orders if order.message.topic == kit.topics.down(eui)]
        require_one(own, f"the order to the gateway {place} km from the reporter")


def require_one_packet(kit: ControllerKit, packet: SamplePacket) -> None:
    orders = kit.orders(packet)
    first, topics = require_some(orders, "the order for a header"), set()
    for order in orders:
        require_fields(order, first.fields)
        if order.message.topic in topics:
            raise ViolationError("the packet is ordered twice", order)
        topics.add(order.message.topic)
