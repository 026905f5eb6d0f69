"""What a gateway must do before any other rule can be checked."""

from hopweave.errors import HopweaveError
from hopweave.phy.data_rates import DATA_RATES, data_rate
from hopweave.policy import MAX_SHORT_LOOKBACK_MS
from hopweave.service.lifecycle import running
from hopweave.wire.forwarding import Fragments
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit, require_fragments
from hopweave_lab.conformance.kit import CHANNELS_HZ, require_fields, require_some
from hopweave_lab.conformance.messages import Exchanged, Row
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.traffic.events import fields_of

_LEAST_LOOKBACK_MS = 5000
# Room for two barriers, either of which may move the clock before the order is read.
_LOOKBACK_SLACK_US = 1_000_000


@RULES.rule("G1", "It attaches to the radio under its EUI", basic=True)
async def _attaches(kit: GatewayKit) -> None:
    radio, timeout_s = kit.radio, kit.settings.start_timeout_s
    await kit.expect("an Attach", lambda: radio.attachments or radio.refusal, timeout_s)
    if not radio.attachments:
        raise ViolationError(f"its first frame is not the right Attach: {radio.refusal}")


@RULES.rule("G2", "It announces itself with a retained status", basic=True)
async def _announces(kit: GatewayKit) -> None:
    await kit.expect("an online status", lambda: kit.rows("status", {"online": True}))
    status = require_some(await retained_status(kit, online=True), "a retained online status")
    lookback_ms = status.fields["lookback_ms"]
    if lookback_ms > MAX_SHORT_LOOKBACK_MS:
        raise ViolationError(f"its look-back is over {MAX_SHORT_LOOKBACK_MS} ms", status)
    if lookback_ms < _LEAST_LOOKBACK_MS:
        raise HopweaveError(
            f"the gateway announces a look-back of {lookback_ms} ms, "
            f"and the kit needs {_LEAST_LOOKBACK_MS} or more"
        )
    kit.lookback_us = lookback_ms * 1000


async def retained_status(kit: GatewayKit, *, online: bool) -> list[Row]:
    """What a controller that connected now would be told."""
    messages: list[Exchanged] = []
    link = kit.new_link([kit.topics.status(kit.eui)], messages)
    async with running(link.run()):
        await link.up.wait()
        await kit.within(kit.settings.grace_s, lambda: messages)
        await kit.round_trip(link, kit.topics.down(kit.eui))
        await link.close()
    return [row for message in messages for row in message.rows if row.has({"online": online})]


@RULES.rule("G3", "It reports a packet's header from any one replica", basic=True)
async def _reports_headers(kit: GatewayKit) -> None:
    cases = [
        (kit.packet(data_rate=name, channel_hz=channel_hz), countdown)
        for name, rate in DATA_RATES.items()
        for channel_hz in CHANNELS_HZ[rate.region]
        for countdown in range(rate.replicas)
    ]
    for name in ("US915/DR5", "EU868/DR8"):
        half = data_rate(name).grid_step // 2
        cases += [(kit.packet(data_rate=name, grid_offset=g), 1) for g in (-half, half - 1)]
    since = kit.mark()
    kit.radio.transmit(*(packet.bursts(countdowns=[c], numbers=()) for packet, c in cases))
    kit.finish(*(packet for packet, _ in cases))
    wanted = [fields_of(packet.header(countdown))[0] for packet, countdown in cases]

    def all_came() -> bool:
        rows = kit.rows("header", since=since)
        for row in rows:
            require_fields(row, min(wanted, key=lambda fields: len(row.differences(fields))))
        return all(any(row.has(fields) for row in rows) for fields in wanted)

    await kit.expect(f"the headers of {len(cases)} packets, at every data rate", all_came)


@RULES.rule("G4", "It reports the fragments of an ordered packet", basic=True)
async def _follows_orders(kit: GatewayKit) -> None:
    packets = [kit.packet(data_rate=name) for name in DATA_RATES]
    expected = [p.fragments(kit.order(p), range(p.fragment_count)) for p in packets]
    since = kit.mark()
    kit.radio.transmit(*(packet.bursts() for packet in packets))
    kit.finish(*packets)
    wanted = fields_of(Fragments.concatenate(expected))
    await kit.expect(
        f"{len(wanted)} fragments, at every data rate",
        lambda: len(kit.rows("fragment", since=since)) >= len(wanted),
    )
    require_fragments(kit.rows("fragment", since=since), wanted)


@RULES.rule("G5", "It serves a late order from its look-back", basic=True)
async def _serves_late_orders(kit: GatewayKit) -> None:
    packet = kit.packet(20)
    kit.play(packet)
    kit.radio.advance(packet.payload_start_us + kit.lookback_us - _LOOKBACK_SLACK_US)
    await kit.settle()
    await kit.served(packet.fragments(kit.order(packet), range(packet.fragment_count)))
