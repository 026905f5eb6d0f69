"""The packed form, in orders and in reports."""

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import FEATURE_PACKED, FEATURE_REPAIR, Command, Report
from hopweave.wire.forwarding import FEATURES
from hopweave.wire.packed import pack_orders
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit
from hopweave_lab.conformance.kit import (
    PACKED_HZ,
    PACKED_US,
    place_of,
    require_fields,
    require_none,
    require_one,
    require_origin,
)
from hopweave_lab.conformance.messages import Exchanged
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.harness.sample import SamplePacket
from hopweave_lab.traffic.identity import identity_of


@RULES.rule("G34", "It takes packed orders", feature=FEATURE_PACKED)
async def _packs(kit: GatewayKit) -> None:
    repairs = await kit.supports(FEATURE_REPAIR)
    async with kit.controller_with(FEATURES):
        if repairs:
            await kit.open_session()
        since = kit.mark()
        await _follows_packed_orders(kit)
        if repairs and kit.settings.policy is Policy.LEAN:
            await _decodes_alone(kit)
            if not _packed(kit, since):
                raise ViolationError("it packed no report under lean")
            await kit.open_session(FEATURES & ~FEATURE_PACKED)
            since = kit.mark()
            await kit.settle()
        if packed := _packed(kit, since):
            raise ViolationError("it packed a report for a controller that takes none", packed[0])
    kit.audit()


async def _follows_packed_orders(kit: GatewayKit) -> None:
    packets = [
        kit.packet(20, carrier_error_hz=-23_456),
        kit.packet(20, data_rate="EU868/DR9", carrier_error_hz=777),
    ]
    numbers, cut = [kit.number() for _ in packets], kit.number()
    down = kit.topics.down(kit.eui)
    kit.publish(down, Command(packed=_orders([packets[0]] * 2, [cut, kit.number()])[:-1]))
    kit.publish(down, Command(packed=_orders(packets, numbers)))
    kit.radio.transmit(*(packet.bursts(countdowns=(), numbers=[0, 2]) for packet in packets))
    kit.finish(*packets)
    expected = (p.fragments(n, [0, 2]) for p, n in zip(packets, numbers, strict=True))
    await kit.served(*expected, rounded=True)
    require_none(kit.fragments(cut), "it followed an order from a block that is cut short")


async def _decodes_alone(kit: GatewayKit) -> None:
    packet = kit.packet(carrier_error_hz=19_000)
    payload = {"payload": packet.payload.hex()}
    kit.play(packet)
    await kit.settle(lambda: kit.rows("decoded", payload))
    row = require_one(kit.rows("decoded", payload), "the decoded packet")
    require_fields(row, {"word": packet.air.word, "rssi_dbm": packet.rssi_dbm})
    require_origin(row, packet, PACKED_HZ)
    if not identity_of(row.fields).is_near(place_of(packet), PACKED_US):
        raise ViolationError("the packet's start is off by more than half a tick", row)


def _orders(packets: list[SamplePacket], numbers: list[int]) -> bytes:
    places = zip(numbers, map(place_of, packets), strict=True)
    return pack_orders(
        (n, p.channel_hz, p.word, p.payload_start_us, p.origin_hz) for n, p in places
    )


def _packed(kit: GatewayKit, since: int) -> list[Exchanged]:
    up = kit.topics.up(kit.eui)
    reports = (m for m in kit.received[since:] if m.topic == up and not m.problem)
    return [message for message in reports if Report.FromString(message.payload).packed]
