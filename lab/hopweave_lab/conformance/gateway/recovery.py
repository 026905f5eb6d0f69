"""How a gateway makes up for lost messages and lost connections."""

from hopweave_lab.conformance.gateway.basics import retained_status
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit
from hopweave_lab.conformance.kit import require_none, require_some
from hopweave_lab.harness.sample import SamplePacket, command

_CLOCK_STEP_US = 3_600_000_000


@RULES.rule("G15", "It resyncs when told to")
async def _resyncs(kit: GatewayKit) -> None:
    packet, number = await served_packet(kit)
    coming = kit.packet()
    forgotten, since = kit.order(coming), kit.mark()
    kit.command(command(resync=True))
    await require_resync(kit, since, packet, number)
    kit.play(coming, countdowns=(), numbers=[30])
    await kit.settle()
    require_none(kit.fragments(forgotten), "it kept an order from before the resync")


@RULES.rule("G16", "It reconnects to the broker, and resyncs")
async def _reconnects(kit: GatewayKit) -> None:
    packet, number = await served_packet(kit)
    with kit.outage():
        since, missed = kit.mark(), kit.packet(4, data_rate="US915/DR6")
        kit.play(missed, numbers=())
    await back_online(kit, since)
    await require_resync(kit, since, packet, number)
    require_some(kit.headers(missed), "the header that it heard during the outage")


@RULES.rule("G17", "Its last will is a retained offline status")
async def _leaves_will(kit: GatewayKit) -> None:
    with kit.outage():
        since = kit.mark()
        await kit.within(kit.settings.grace_s, lambda: kit.rows("status", since=since))
        retained = await retained_status(kit, online=False)
    await back_online(kit, since)
    await kit.settle()
    require_some(retained, "a retained offline status")


@RULES.rule("G18", "It attaches again when the radio hangs up")
async def _reattaches(kit: GatewayKit) -> None:
    before = kit.radio.attachments
    kit.radio.hang_up()
    await kit.expect("a new Attach", lambda: kit.radio.attachments > before)
    await kit.settle()


@RULES.rule("G19", "It starts afresh when the radio's clock is set back")
async def _follows_clock_reset(kit: GatewayKit) -> None:
    packet, _ = await served_packet(kit)
    since = kit.mark()
    kit.radio.set_back(_CLOCK_STEP_US)
    await kit.settle(lambda: kit.rows("wants_orders", since=since))
    require_some(kit.rows("wants_orders", since=since), "wants_orders")
    require_none(kit.headers(packet, since=since), "it reported a header from the old clock")


async def served_packet(kit: GatewayKit) -> tuple[SamplePacket, int]:
    packet = kit.packet(20)
    number = kit.order(packet)
    kit.play(packet, numbers=[0, 1])
    await kit.served(packet.fragments(number, [0, 1]))
    return packet, number


async def back_online(kit: GatewayKit, since: int) -> None:
    await kit.expect(
        "an online status after the outage",
        lambda: kit.rows("status", {"online": True}, since=since),
    )


async def require_resync(kit: GatewayKit, since: int, packet: SamplePacket, number: int) -> None:
    await kit.settle(lambda: kit.rows("wants_orders", since=since))
    require_some(kit.rows("wants_orders", since=since), "wants_orders")
    require_some(kit.headers(packet, since=since), "the repeat of a header in its look-back")
    since = kit.mark()
    kit.command(command(kit.order_for(packet, number)))
    await kit.served(packet.fragments(number, [0, 1]), since=since)
