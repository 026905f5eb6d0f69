"""Soft pooling: asks on their way to the radio, and its answers on their way back."""

import numpy as np

from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.v1.forwarding_pb2 import FEATURE_SOFT, Command
from hopweave.wire.feed import answer_frame, bursts_frame
from hopweave.wire.forwarding import FEATURES
from hopweave.wire.soft import SoftAsks
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit
from hopweave_lab.conformance.kit import require_fields, require_none, require_one
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.conformance.weak import weak_fragments, weak_replica
from hopweave_lab.traffic.events import fields_of


@RULES.rule("G35", "It answers an ask with its radio's soft values", feature=FEATURE_SOFT)
async def _answers(kit: GatewayKit) -> None:
    packet, number, message = kit.packet(20), kit.number(), Command()
    async with kit.controller_with(FEATURES | FEATURE_SOFT):
        await kit.open_session()
        kit.radio.asks.clear()
        wanted = np.isin(np.arange(MAX_FRAGMENTS), [1, 4, 5])[None]
        SoftAsks(kit.order_for(packet, number), wanted).write(message.asks)
        kit.finish(packet)
        for _ in range(2):
            since = kit.mark()
            kit.publish(kit.topics.down(kit.eui), message)
            await kit.settle(lambda: kit.radio.asks)
            if not kit.radio.asks:
                raise ViolationError("the ask never reached the radio")
            asks = kit.radio.asks.pop()
            if asks.orders.payload_start_us.tolist() != [packet.payload_start_us]:
                raise ViolationError("it asks its radio for another place than it was asked")
            values = weak_fragments(packet, int(asks.orders.packet[0]), -3, seed=1)
            values = values[asks.wanted[0, values.fragment]]
            kit.radio.write(answer_frame(asks, values, kit.radio.clock_us))
            await kit.settle(lambda since=since: kit.rows("answered", since=since))  # type: ignore[misc]
            require_one(kit.rows("answered", {"packet": number}, since=since), "the ask's number")
            rows = kit.rows("soft", since=since)
            if sorted(row.fields["fragment"] for row in rows) != [1, 4, 5]:
                raise ViolationError("it does not report exactly the fragments that were wanted")
            for row, fields in zip(rows, fields_of(values), strict=True):
                require_fields(row, fields | {"packet": number})
    kit.audit()


@RULES.rule("G36", "It reports the undecoded replicas of unknown packets", feature=FEATURE_SOFT)
async def _reports_replicas(kit: GatewayKit) -> None:
    for features in (FEATURES, FEATURES | FEATURE_SOFT):
        async with kit.controller_with(features):
            await kit.open_session()
            since, unknown, ordered = kit.mark(), kit.packet(20), kit.packet(20)
            kit.order(ordered)
            await kit.settle()
            kit.radio.advance(unknown.payload_start_us)
            for packet in (unknown, ordered):
                replica = weak_replica(packet, 0, -2, seed=1)
                kit.radio.write(bursts_frame(None, kit.radio.clock_us, replica))
            kit.radio.advance(kit.radio.clock_us + 2_000_000)
            await kit.settle()
            rows = kit.rows("replica", since=since)
        if not features & FEATURE_SOFT:
            require_none(rows, "it reports a replica to a controller that does not list SOFT")
    wanted = fields_of(weak_replica(unknown, 0, -2, seed=1))[0]
    require_none([row for row in rows if not row.has(wanted)], "an order explains this replica")
    require_one(rows, "the replica that nothing explains")
