"""Real oscillators and clocks: the device's, and the gateway's own."""

from dataclasses import replace

from hopweave.phy.frame import SLOT_HZ
from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, Correction
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit
from hopweave_lab.conformance.kit import require_fields, require_none, require_origin, require_some
from hopweave_lab.harness.sample import command

_ROUNDING_HZ = 3
_DRIFT_HZ_PER_S = 50
_WRONG_FOR_MS = 4000
# The last hops of a packet, which are still to come after a few barriers.
_LATE = [28, 29, 30]


@RULES.rule("G29", "It reports and follows a packet whose carrier is off and drifts")
async def _follows_real_devices(kit: GatewayKit) -> None:
    packets = [
        kit.packet(8, grid_offset=-26, carrier_error_hz=27_000),
        kit.packet(8, grid_offset=25, carrier_error_hz=-27_000),
        kit.packet(8, data_rate="EU868/DR8", carrier_error_hz=-21_700),
        kit.packet(8, carrier_error_hz=230),
    ]
    packets.append(replace(packets[-1], carrier_error_hz=230 + round(SLOT_HZ)))
    kit.radio.transmit(*(packet.bursts(countdowns=[0], numbers=()) for packet in packets))
    kit.finish(*packets)
    await kit.settle(lambda: all(map(kit.headers, packets)))
    for packet in packets:
        what = f"the header of a packet whose carrier is {packet.carrier_error_hz:+} Hz off"
        require_origin(require_some(kit.headers(packet), what), packet, _ROUNDING_HZ)

    drifting = [
        kit.packet(carrier_error_hz=sign * 22_000, drift_hz_per_s=sign * _DRIFT_HZ_PER_S)
        for sign in (1, -1)
    ]
    heard = [number for number in range(drifting[0].fragment_count) if number % 3]
    expected = [packet.fragments(kit.order(packet), heard) for packet in drifting]
    kit.radio.transmit(*(packet.bursts(countdowns=(), numbers=heard) for packet in drifting))
    kit.finish(*drifting)
    await kit.served(*expected)


@RULES.rule("G30", "It applies its correction to orders", feature=FEATURE_CALIBRATION)
async def _applies_correction(kit: GatewayKit) -> None:
    """Each of the correction's three terms moves the hops by more than a tolerance."""
    correction = Correction(
        at_us=kit.radio.clock_us - 300_000_000,
        clock_offset_us=-700_000,
        clock_rate_ppb=20_000,
        carrier_ppb=2000,
        wrong_for_ms=_WRONG_FOR_MS,
    )
    async with kit.controller_with(FEATURE_CALIBRATION):
        packet = kit.packet()
        number = kit.order(packet)
        await kit.settle()
        since = kit.mark()
        kit.correct(correction)
        # A barrier is of no use until the gateway is known to apply the correction.
        asked = await kit.awaited("wants_orders", lambda: kit.rows("wants_orders", since=since))
        require_fields(asked, {"orders_since_ms": _WRONG_FOR_MS})
        other = kit.packet()
        corrected = kit.order(other)
        kit.radio.transmit(*(p.bursts(countdowns=(), numbers=_LATE) for p in (packet, other)))
        kit.finish(other)
        await kit.awaited("a fragment at the corrected place", lambda: kit.fragments(corrected))
        await kit.served(other.fragments(corrected, _LATE), rounded=True)
        require_none(kit.fragments(number), "it kept an order from before the jump")
        kit.command(command(kit.order_for(packet, number)))
        await kit.served(packet.fragments(number, _LATE), rounded=True)

        since = kit.mark()
        correction.clock_offset_us += 500
        correction.carrier_ppb += 40
        kit.correct(correction)
        await kit.settle()
        require_none(kit.rows("wants_orders", since=since), "it took a small change for a jump")


@RULES.rule("G31", "It follows an order that revises another", feature=FEATURE_CALIBRATION)
async def _follows_revisions(kit: GatewayKit) -> None:
    async with kit.controller_with(FEATURE_CALIBRATION):
        early, low, released = kit.packet(), kit.packet(), kit.packet()
        packets = [
            (early, replace(early, payload_start_us=early.payload_start_us + 300_000)),
            (low, replace(low, carrier_error_hz=1500)),
            (released, replace(released, carrier_error_hz=1500)),
        ]
        # What lies at the old place has other bits, so a report says where it was found.
        packets = [(replace(old, payload=old.payload[::-1]), new) for old, new in packets]
        numbers = [kit.order(old) for old, _ in packets]
        kit.command(command(releases=numbers[-1:]))
        revised = [kit.order_for(new, n) for (_, new), n in zip(packets, numbers, strict=True)]
        kit.command(command(*revised))
        await kit.settle()
        both = [packet for pair in packets for packet in pair]
        kit.radio.transmit(*(packet.bursts(countdowns=(), numbers=_LATE) for packet in both))
        kit.finish(*both)
        expected = [packets[at][1].fragments(numbers[at], _LATE) for at in (0, 1)]
        await kit.served(*expected)
        kit.command(command(*revised))
        await kit.served(*expected)
        require_none(kit.fragments(numbers[-1]), "it followed the revision of a released order")
