"""Which orders a gateway follows, for how long, and which bursts it picks."""

from dataclasses import replace

import numpy as np

from hopweave.phy.frame import FRAGMENT_US, SLOT_HZ
from hopweave.phy.header import fragment_thresholds
from hopweave_lab.conformance.gateway.kit import MARGIN_US, RULES, GatewayKit
from hopweave_lab.conformance.kit import require_none
from hopweave_lab.harness.sample import command


@RULES.rule("G6", "It follows an order for a header that it never heard")
async def _follows_unheard(kit: GatewayKit) -> None:
    packet, heard = kit.packet(), [0, 7, 8, 30]
    number = kit.order(packet)
    kit.play(packet, countdowns=(), numbers=heard)
    await kit.served(packet.fragments(number, heard))


@RULES.rule("G7", "It takes commands on its own topic, and not on another gateway's")
async def _listens_to_own_topic(kit: GatewayKit) -> None:
    own, other = kit.packet(20), kit.packet(20)
    foreign = kit.order(other, kit.topics.down(kit.eui ^ 1))
    number = kit.order(own, kit.topics.down(kit.eui))
    kit.radio.transmit(own.bursts(numbers=[1, 2]), other.bursts(numbers=[1, 2]))
    kit.finish(own, other)
    await kit.served(own.fragments(number, [1, 2]))
    require_none(kit.fragments(foreign), "it followed an order to another gateway")


@RULES.rule("G8", "It allows for clock and frequency error, and reports the lag")
async def _allows_for_error(kit: GatewayKit) -> None:
    packet = kit.packet(20)
    number, lag_us = kit.order(packet), kit.tolerance_us * 9 // 10
    lags_us, errors_hz = np.array([lag_us, -lag_us, 0, 0]), np.array([0, 0, 110, -110])
    bursts = packet.bursts(countdowns=(), numbers=range(4))
    kit.radio.transmit(
        packet.bursts(numbers=()),
        replace(
            bursts, start_us=bursts.start_us + lags_us, frequency_hz=bursts.frequency_hz + errors_hz
        ),
    )
    kit.finish(packet)
    await kit.served(replace(packet.fragments(number, range(4)), lag_us=lags_us))


@RULES.rule("G9", "It reports no burst that misses the hop")
async def _picks_only_hops(kit: GatewayKit) -> None:
    packet = kit.packet(20)
    number, lag_us = kit.order(packet), kit.tolerance_us * 11 // 10 + 1
    near = packet.bursts(countdowns=(), numbers=range(1, 6))
    near.start_us[:2] += [lag_us, -lag_us]
    near.frequency_hz[2] += round(SLOT_HZ / 2)
    near.frequency_hz[3] -= round(SLOT_HZ / 2)
    near.bit_count[4] -= 8
    # A longer packet with the same hop id goes on along the same hops.
    beyond = replace(packet, payload=bytes(40)).bursts(
        countdowns=(), numbers=[packet.fragment_count, packet.fragment_count + 1]
    )
    kit.radio.transmit(packet.bursts(numbers=[0]), near, beyond)
    kit.radio.advance(int(beyond.end_us[-1]) + MARGIN_US)
    await kit.served(packet.fragments(number, [0]))


@RULES.rule("G10", "It reports every burst on a hop, to every order that has the hop")
async def _reports_all_candidates(kit: GatewayKit) -> None:
    packet = kit.packet(20)
    rival = replace(packet, payload=bytes(range(30)), rssi_dbm=packet.rssi_dbm - 6)
    numbers = kit.order(packet), kit.order(rival)
    kit.radio.transmit(packet.bursts(numbers=[3]), rival.bursts(numbers=[3]))
    kit.finish(packet, rival)
    await kit.served(*(sender.fragments(n, [3]) for n in numbers for sender in (packet, rival)))


@RULES.rule("G11", "It ignores a repeated order")
async def _ignores_repeats(kit: GatewayKit) -> None:
    packet, number = kit.packet(20), kit.number()
    order = packet.order(number)
    kit.command(command(order, order))
    kit.command(command(order))
    kit.play(packet, numbers=[0, 5])
    await kit.served(packet.fragments(number, [0, 5]))
    kit.command(command(order))
    await kit.served(packet.fragments(number, [0, 5]))


@RULES.rule("G12", "It stops at a release")
async def _stops_at_release(kit: GatewayKit) -> None:
    released, kept = kit.packet(), kit.packet()
    early, late = [0, 1], [29, 30]
    numbers = kit.order(released), kit.order(kept)
    kit.radio.transmit(released.bursts(numbers=early + late), kept.bursts(numbers=early + late))
    threshold = int(fragment_thresholds(released.header().word)[0])
    kit.radio.advance(released.payload_start_us + threshold * FRAGMENT_US + MARGIN_US)
    await kit.served(released.fragments(numbers[0], early))
    kit.command(command(releases=[kit.number(), numbers[0]]))
    await kit.settle()
    kit.finish(released, kept)
    await kit.served(
        released.fragments(numbers[0], early), kept.fragments(numbers[1], early + late)
    )


@RULES.rule("G13", "It ignores an order that its release has overtaken")
async def _ignores_overtaken(kit: GatewayKit) -> None:
    packet, overtaken, joint = kit.packet(), kit.number(), kit.number()
    kit.command(command(releases=[overtaken]))
    kit.command(command(packet.order(overtaken)))
    kit.command(command(packet.order(joint), releases=[joint]))
    await kit.settle()
    kit.play(packet, numbers=[0, 1])
    await kit.settle()
    require_none(kit.fragments(overtaken), "it followed an order that came after its release")
    require_none(kit.fragments(joint), "it followed an order that came with its release")


@RULES.rule("G14", "What is older than its look-back has expired")
async def _forgets(kit: GatewayKit) -> None:
    packet = kit.packet(20)
    kit.play(packet, numbers=[0, 10])
    kit.radio.advance(packet.end_us + kit.lookback_us + 1_000_000)
    await kit.settle()
    since, number = kit.mark(), kit.number()
    kit.command(command(packet.order(number), resync=True))
    await kit.settle()
    require_none(kit.fragments(number), "it served an order from beyond its look-back")
    require_none(kit.headers(packet, since=since), "it reported an expired header again")
