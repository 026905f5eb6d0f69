"""Input that is noisy, newer than the gateway, or plain wrong."""

from dataclasses import replace

import numpy as np

from hopweave.v1 import feed_pb2
from hopweave.wire import feed
from hopweave_lab.conformance.gateway.kit import MARGIN_US, RULES, GatewayKit
from hopweave_lab.conformance.impossible import impossible_variants
from hopweave_lab.conformance.kit import require_fields, require_none, require_some
from hopweave_lab.conformance.messages import GARBAGE, UNKNOWN_FIELDS
from hopweave_lab.harness.sample import command
from hopweave_lab.traffic.events import fields_of

# Beyond the farthest grid by more than a residual can say.
_OFF_CHANNEL_HZ = 70_000


@RULES.rule("G20", "It corrects bit errors in a header, and reports no false header")
async def _judges_headers(kit: GatewayKit) -> None:
    await kit.settle()
    since = kit.mark()
    noisy, ruined, astray = (kit.packet(8) for _ in range(3))
    bursts = [packet.bursts(countdowns=[0], numbers=()) for packet in (noisy, ruined, astray)]
    bursts[0].bits[0, [1, 11]] ^= 0x10
    bursts[0].frequency_hz[0] += 110
    bursts[1].bits[0, [1, 2, 3, 4, 10, 11, 12, 13]] = 0
    bursts[2].frequency_hz[0] += _OFF_CHANNEL_HZ
    kit.radio.transmit(*bursts)
    kit.finish(noisy)
    await kit.settle(lambda: kit.headers(noisy))
    (wanted,) = fields_of(noisy.header())
    require_fields(require_some(kit.headers(noisy), "a header with two bit errors"), wanted)
    rows = kit.rows("header", since=since)
    false = [r for r in rows if r.fields["payload_start_us"] < noisy.end_us and not r.has(wanted)]
    require_none(false, "it reported a header that is ruined, or lies on none of its channels")


@RULES.rule("G21", "It ignores unknown fields")
async def _ignores_unknown_fields(kit: GatewayKit) -> None:
    packet, number = kit.packet(20), kit.number()
    order = command(packet.order(number))
    order.MergeFromString(UNKNOWN_FIELDS)
    order.orders.MergeFromString(UNKNOWN_FIELDS)
    kit.command(order)
    kit.radio.transmit(packet.bursts(numbers=[0, 1]))
    for message in kit.radio.messages_until(packet.end_us + MARGIN_US):
        message.MergeFromString(UNKNOWN_FIELDS)
        kit.radio.write(feed.frame(message))
    await kit.served(packet.fragments(number, [0, 1]))


@RULES.rule("G22", "It drops a malformed message or table, and goes on")
async def _drops_malformed_commands(kit: GatewayKit) -> None:
    packet = kit.packet()
    ragged, good, released = [kit.number() for _ in range(4)], kit.number(), kit.number()
    short = command(packet.order(ragged[0]), packet.order(ragged[1]), releases=[released])
    short.orders.grid_offset = short.orders.grid_offset[:1]
    uneven = command(packet.order(ragged[2]))
    uneven.orders.word += b"\0"
    cut = command(packet.order(ragged[3])).SerializeToString()[:-1]
    bad_releases = command(packet.order(good), releases=[good])
    bad_releases.releases += b"\0"
    kit.command(command(packet.order(released)))
    for message in (GARBAGE, b"", cut, uneven, short, bad_releases):
        kit.command(message)
    await kit.settle()
    kit.play(packet, numbers=[0, 1])
    await kit.served(packet.fragments(good, [0, 1]))
    for number in ragged:
        require_none(kit.fragments(number), "it followed an order from a malformed table")
    require_none(kit.fragments(released), "it dropped a release along with a malformed table")


@RULES.rule("G23", "It drops an impossible order, and follows the rest")
async def _drops_impossible_orders(kit: GatewayKit) -> None:
    packet, number = kit.packet(20), kit.number()
    impossible = impossible_variants(packet.order(0))
    impossible.packet = np.array([kit.number() for _ in range(len(impossible))])
    kit.command(command(impossible, packet.order(number)))
    kit.play(packet, numbers=[0, 1])
    await kit.served(packet.fragments(number, [0, 1]))
    for bad in impossible.packet.tolist():
        require_none(kit.fragments(bad), "it followed an impossible order")


@RULES.rule("G24", "It reads the feed as a stream, and skips a malformed frame")
async def _reads_stream(kit: GatewayKit) -> None:
    packet = kit.packet(8)
    number = kit.order(packet)
    ragged = feed_pb2.Bursts(clock_us=kit.radio.clock_us)
    packet.bursts(countdowns=(), numbers=[2, 3]).write(ragged)
    ragged.snr_db = ragged.snr_db[:1]
    kit.radio.write(len(GARBAGE).to_bytes(4, "little") + GARBAGE + feed.frame(ragged))
    unusable = packet.bursts(countdowns=(), numbers=[2, 3, 4])
    kit.radio.transmit(
        packet.bursts(numbers=[0, 1]), replace(unusable, bit_count=np.array([0, 2, 120]))
    )
    messages = kit.radio.messages_until(packet.end_us + MARGIN_US)
    await kit.radio.trickle(b"".join(map(feed.frame, messages)), piece_bytes=7)
    await kit.served(packet.fragments(number, [0, 1]))
