"""How a controller helps gateways and applications to make up for lost messages."""

from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import FEATURE_REPAIR, Report
from hopweave.v1.uplink_pb2 import Replay
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.kit import require_fields, require_none, require_some
from hopweave_lab.conformance.messages import Row
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.harness.sample import report

_REPLAY_MS = 20_000


@RULES.rule("C13", "It repeats the open orders to a gateway that asks")
async def _repeats_orders(kit: ControllerKit) -> None:
    closed = kit.packet()
    kit.supply(closed, await kit.open(closed))
    await kit.delivered(closed)
    packet = kit.packet()
    await kit.open(packet)
    since = kit.mark()
    kit.report(report(wants_orders=True))
    await kit.settle(lambda: kit.orders(packet, since=since))
    own = kit.topics.down(kit.gateways[0])
    repeats = [order for order in kit.orders(packet, since=since) if order.message.topic == own]
    require_fields(require_some(repeats, f"the order on {own}"), kit.orders(packet)[0].fields)
    require_none(kit.orders(closed, since=since), "it repeated the order of a delivered packet")
    if await kit.supports(FEATURE_REPAIR):
        await _repeats_lost_orders(kit)


async def _repeats_lost_orders(kit: ControllerKit) -> None:
    lost, patience_s = kit.packet(4, payload_start_us=now_us()), kit.hold_s + kit.settings.timeout_s
    await kit.open(lost)
    await kit.expect("the loss", lambda: kit.losses(lost), patience_s)
    since = kit.mark()
    kit.report(Report(wants_orders=True, orders_since_ms=round(2000 * patience_s)))
    await kit.settle(lambda: kit.orders(lost, since=since))
    require_some(kit.orders(lost, since=since), "the order of a packet that was lately given up on")


@RULES.rule("C14", "It publishes recent uplinks again on a replay")
async def _replays(kit: ControllerKit) -> None:
    packet = kit.packet()
    kit.supply(packet, await kit.open(packet))
    first = await kit.delivered(packet)
    since = kit.mark()
    kit.publish(kit.topics.replay, Replay(last_ms=_REPLAY_MS))
    await kit.settle(lambda: kit.rows("replay_done", since=since))
    done = require_some(kit.rows("replay_done", since=since), "replay_done")
    again = require_some(kit.uplinks(packet, since=since), "the repeat of a recent uplink")
    require_fields(again, {name: first.fields[name] for name in ("id", "payload")})
    if await kit.supports(FEATURE_REPAIR):
        require_fields(again, {"replayed": True})
    if kit.received.index(done.message) < kit.received.index(again.message):
        raise ViolationError("replay_done came before the uplinks", done)


@RULES.rule("C15", "It reconnects, tells the gateways to resync, and remembers its packets")
async def _reconnects(kit: ControllerKit) -> None:
    packet = kit.packet()
    number = await kit.open(packet)
    kit.supply(packet, number)
    first = await kit.delivered(packet)
    _, since = await _interrupt(kit)
    await kit.settle(lambda: kit.rows("resync", since=since))
    require_some(kit.rows("resync", since=since), "a resync after reconnecting")
    kit.report(report(packet.header(), wants_orders=True))
    kit.supply(packet, number)
    await kit.settle()
    require_none(kit.orders(packet, since=since), "it forgot that it had delivered a packet")
    for uplink in kit.uplinks(packet):
        require_fields(uplink, {"id": first.fields["id"]})


@RULES.rule("C16", "Its last will is a resync")
async def _leaves_will(kit: ControllerKit) -> None:
    wills, _ = await _interrupt(kit)
    will = require_some(wills, "a resync from the broker while the controller was cut off")
    if will.message.topic != kit.topics.orders:
        raise ViolationError(f"the will is not on {kit.topics.orders}", will)


async def _interrupt(kit: ControllerKit) -> tuple[list[Row], int]:
    """Returns the resyncs that came during the outage, and the mark at its end."""
    with kit.outage():
        since = kit.mark()
        await kit.within(kit.settings.grace_s, lambda: kit.rows("resync", since=since))
        await kit.round_trip(kit.link, kit.topics.up(kit.gateways[0]))
        wills, since = kit.rows("resync", since=since), kit.mark()
    with kit.unrecorded():
        await kit.probe(kit.settings.timeout_s)
    return wills, since
