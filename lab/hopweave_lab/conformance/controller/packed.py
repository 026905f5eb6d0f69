"""The packed form, in reports and in orders."""

from hopweave.policy import Policy
from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, FEATURE_PACKED, Command, Report
from hopweave.wire.forwarding import Headers, Packets
from hopweave.wire.packed import pack_fragments, pack_headers
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.kit import PACKED_HZ, require_fields, require_none, require_origin
from hopweave_lab.conformance.rules import ViolationError

_PACKING, _PLAIN = 50, 51


@RULES.rule("C28", "It takes packed reports", feature=FEATURE_PACKED)
async def _unpacks(kit: ControllerKit) -> None:
    pooled, whole, cut = (kit.packet(20, carrier_error_hz=hz) for hz in (-23_456, 777, 0))
    no_packets = Packets(Headers.empty(), [], [])
    decoded = Packets(whole.header(), [whole.payload], [b"\xff\x00"])
    with (
        kit.online(FEATURE_CALIBRATION | FEATURE_PACKED, _PACKING),
        kit.online(FEATURE_CALIBRATION, _PLAIN),
    ):
        await kit.settle()
        since = kit.mark()
        kit.report(Report(packed=pack_headers(cut.header(), no_packets) + b"\x41"), _PACKING)
        kit.report(Report(packed=pack_headers(pooled.header(1), decoded)), _PACKING)
        number = await kit.ordered(pooled, "the order for a packed header")
        await kit.settle()
        fragments = pooled.fragments(number, range(pooled.fragment_count))
        kit.report(Report(packed=pack_fragments(fragments)), _PACKING)
        await kit.delivered(pooled, "the uplink from packed fragments")
        uplink = await kit.delivered(whole, "the uplink of a packed packet")
    require_fields(uplink, {"decoded_by_gateway": True})
    for order in kit.orders(pooled):
        require_origin(order, pooled, PACKED_HZ)
    require_none(kit.orders(cut), "it used a message with a block that is cut short")
    kit.audit()
    may_pack = kit.topics.down(kit.gateways[_PACKING]) * (kit.settings.policy is Policy.LEAN)
    for message in (row.message for row in kit.rows("order", since=since)):
        if message.topic != may_pack and Command.FromString(message.payload).packed:
            raise ViolationError("it packed orders for a gateway that takes none", message)
