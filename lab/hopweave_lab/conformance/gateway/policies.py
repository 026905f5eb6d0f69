"""What each policy asks of a gateway, and the form of all that it sends."""

from dataclasses import replace

from hopweave.phy.frame import HEADER_US
from hopweave.policy import Policy
from hopweave.wire.forwarding import MAX_MESSAGE_BYTES
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit
from hopweave_lab.conformance.kit import (
    identity,
    require_fields,
    require_none,
    require_one,
    require_some,
)
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.harness.sample import command
from hopweave_lab.traffic.events import fields_of

_FRAGMENT_ROW_BYTES = 16


@RULES.rule("G25", "Under broadcast, it reports one header per packet", policy=Policy.BROADCAST)
async def _reports_once(kit: GatewayKit) -> None:
    packet = kit.packet(8)
    again = replace(packet, payload_start_us=packet.end_us + packet.replicas * HEADER_US)
    kit.radio.transmit(packet.bursts(numbers=()), again.bursts(numbers=()))
    kit.finish(again)
    await kit.settle(lambda: kit.headers(again))
    require_one(kit.headers(packet), "the header of a packet with three replicas")
    require_one(kit.headers(again), "the header of the next packet with the same word")


@RULES.rule("G26", "Under literal, each item has its own message", policy=Policy.LITERAL)
async def _reports_singly(kit: GatewayKit) -> None:
    packet, since = kit.packet(8), kit.mark()
    number = kit.order(packet)
    kit.play(packet, countdowns=None)
    await kit.served(packet.fragments(number, range(packet.fragment_count)))
    for message in kit.received[since:]:
        if sum(row.kind in ("header", "fragment") for row in message.rows) > 1:
            raise ViolationError("a message has more than one item", message)
    for countdown in range(packet.replicas):
        (wanted,) = fields_of(packet.header(countdown))
        require_one(kit.rows("header", wanted), f"the replica with countdown {countdown}")


@RULES.rule("G27", "Under lean, it reports a packet that it can decode", policy=Policy.LEAN)
async def _decodes_alone(kit: GatewayKit) -> None:
    packet = kit.packet()
    kit.play(packet, numbers=range(1, packet.fragment_count))
    await kit.settle(lambda: kit.rows("decoded", identity(packet)) or kit.headers(packet))
    require_none(kit.headers(packet), "it asked for help with a packet that it could decode")
    row = require_one(kit.rows("decoded", identity(packet)), "the decoded packet")
    require_fields(row, fields_of(packet.header())[0] | {"payload": packet.payload.hex()})
    if row.fields["fragments"][:1] != [1]:
        raise ViolationError("it heard fragment 1 and not fragment 0, but says otherwise", row)


@RULES.rule("G28", "Its messages are well formed and within the size limit")
async def _keeps_form(kit: GatewayKit) -> None:
    """One late command calls for more fragments than fit in a message."""
    packet = kit.packet()
    orders = MAX_MESSAGE_BYTES // (_FRAGMENT_ROW_BYTES * packet.fragment_count) + 20
    if kit.settings.policy is Policy.LITERAL:
        # A message holds one item, so no answer comes near the limit.
        orders = 20
    kit.play(packet)
    await kit.settle()
    numbers, since = [kit.number() for _ in range(orders)], kit.mark()
    kit.command(command(*map(packet.order, numbers)))
    await kit.settle()
    kit.audit()
    require_some(kit.fragments(numbers[-1], since=since), "the end of a large answer")
