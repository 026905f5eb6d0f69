"""From fragments to uplinks and losses."""

import re
import time
from dataclasses import replace

import numpy as np

from hopweave.phy.data_rates import DATA_RATES
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import FEATURE_REPAIR
from hopweave.v1.uplink_pb2 import Uplinks
from hopweave.wire.forwarding import Packets
from hopweave.wire.uplinks import HEADER_COPY, CopyTable
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.kit import (
    identity,
    require_fields,
    require_none,
    require_one,
    require_some,
)
from hopweave_lab.conformance.messages import Fields, Row, spell
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.harness.sample import report
from hopweave_lab.traffic.events import fields_of

_POOL, _CUT_OFF = 4, 10
_LATE_US = 14_000_000
# For a controller that reads the clock a little differently from the kit.
_CLOCK_SLACK_S = 0.05


@RULES.rule("C2", "It delivers a packet that no one gateway could decode", basic=True)
async def _pools(kit: ControllerKit) -> None:
    packets = [kit.packet(data_rate=name) for name in DATA_RATES]
    kit.report(report(*(packet.header() for packet in packets)))
    await kit.expect("orders at every data rate", lambda: all(map(kit.orders, packets)))
    for packet in packets:
        number = await kit.ordered(packet)
        for gateway in range(_POOL):
            kit.supply(packet, number, range(1 + gateway, packet.fragment_count, _POOL), gateway)
    await kit.expect("uplinks at every data rate", lambda: all(map(kit.uplinks, packets)))
    for packet in packets:
        require_fields(kit.uplinks(packet)[0], {"payload": packet.payload.hex()})


@RULES.rule("C6", "An uplink says how the packet was sent, and who supplied what")
async def _describes(kit: ControllerKit) -> None:
    packet, twin = kit.packet(), kit.packet()
    twin = replace(twin, payload=packet.payload)
    kit.report(report(packet.header(countdown=1)))
    number = await kit.ordered(packet)
    weak = replace(packet, rssi_dbm=-141, snr_db=-7).fragments(number, [0, 1])
    kit.report(report(replace(weak, lag_us=np.array([-1, -1]))), 1)
    kit.supply(packet, number, range(2, packet.fragment_count), 2)
    kit.supply(twin, await kit.open(twin))
    uplink = await kit.delivered(packet)
    sent = {"packet": number, "end_us": packet.end_us, "decoded_by_gateway": False}
    require_fields(uplink, identity(packet) | sent)
    if not re.fullmatch("[0-9a-f]{32}", uplink.fields["id"]):
        raise ViolationError("the id is not 32 hex digits", uplink)
    if (await kit.delivered(twin)).has({"id": uplink.fields["id"]}):
        raise ViolationError("two packets with one payload have one id", uplink)
    one, other, third = kit.gateways[:3]
    _require_copy(uplink, {"gateway": one, "fragment": HEADER_COPY - 1})
    levels = {"lag_us": -1, "rssi_dbm": -141, "snr_db": -7, "foreign": 0}
    _require_copy(uplink, {"gateway": other, "fragment": 1} | levels)
    _require_copy(uplink, {"gateway": third, "fragment": 2, "rssi_dbm": packet.rssi_dbm})


@RULES.rule("C7", "It takes fragments in any order, and counts each once")
async def _takes_any_order(kit: ControllerKit) -> None:
    packet = kit.packet()
    number, last = await kit.open(packet), packet.fragment_count - 1
    for gateway in range(_POOL):
        kit.supply(packet, number, [last, 9, 9, 3, 20], gateway)
    await kit.settle()
    require_none(kit.uplinks(packet), "it delivered a packet from four distinct fragments")
    for fragment in range(last, -1, -1):
        kit.supply(packet, number, [fragment], fragment % _POOL)
    await kit.delivered(packet, "the uplink from fragments in reverse")


@RULES.rule("C8", "It delivers a packet once, whatever comes afterwards")
async def _delivers_once(kit: ControllerKit) -> None:
    packet = kit.packet()
    number = await kit.open(packet)
    kit.supply(packet, number)
    kit.supply(packet, number)
    await kit.delivered(packet)
    since = kit.mark()
    for gateway in (0, 1):
        kit.report(report(packet.header(gateway)), gateway)
        kit.supply(packet, number, by=gateway)
    await kit.delivered(packet)
    require_none(kit.orders(packet, since=since), "a late header opened the packet again")


@RULES.rule("C9", "It gets past a foreign fragment, and never delivers a wrong payload")
async def _survives_foreign(kit: ControllerKit) -> None:
    packet = kit.packet()
    number = await kit.open(packet)
    rival = replace(packet, payload=packet.payload[::-1])
    kit.supply(rival, number, [2, 5], 1)
    kit.supply(packet, number, [0, 1, 3, 4, *range(6, 12)])
    await kit.settle()
    for uplink in kit.uplinks(packet):
        require_fields(uplink, {"payload": packet.payload.hex()})
    kit.supply(packet, number, range(5, packet.fragment_count))
    uplink = await kit.delivered(packet, "the uplink of a packet with two foreign fragments")
    _require_copy(uplink, {"gateway": kit.gateways[1], "fragment": 2, "foreign": 1})


@RULES.rule("C10", "It serves a header that is reported late")
async def _serves_late(kit: ControllerKit) -> None:
    packet = kit.packet(payload_start_us=now_us() - _LATE_US)
    kit.report(report(packet.header()))
    kit.supply(packet, await kit.ordered(packet, "the order for a header that is 14 s old"))
    await kit.delivered(packet)


@RULES.rule("C11", "It delivers a packet that a gateway decoded alone")
async def _accepts_packets(kit: ControllerKit) -> None:
    packet = kit.packet(20)
    whole = Packets(packet.header(), [packet.payload], [bytes([0b0111_1111, 0b1000_0000])])
    kit.report(report(whole), 1)
    kit.report(report(whole), 2)
    uplink = await kit.delivered(packet)
    require_fields(uplink, identity(packet) | {"decoded_by_gateway": True})
    _require_copy(uplink, {"gateway": kit.gateways[1], "fragment": 8})


@RULES.rule("C12", "It holds a packet, and then reports it lost")
async def _expires(kit: ControllerKit) -> None:
    silent, short = (kit.packet(20, payload_start_us=now_us() - 2_000_000) for _ in range(2))
    reported_s = time.monotonic()
    kit.report(report(silent.header(), short.header()))
    number = await kit.ordered(short)
    kit.supply(short, number, [0, 1])
    await kit.expect(
        "the losses",
        lambda: kit.losses(silent) and kit.losses(short),
        kit.hold_s + kit.settings.timeout_s,
    )
    for packet, reason in ((silent, "no_fragments"), (short, "too_few_fragments")):
        loss = require_some(kit.losses(packet), "the loss")
        if (held_s := loss.message.time_s - reported_s) < kit.hold_s - _CLOCK_SLACK_S:
            raise ViolationError(f"it gave up after {held_s:.1f} s, not {kit.hold_s:g} s", loss)
        require_fields(loss, identity(packet) | {"reason": reason})
    since = kit.mark()
    kit.report(report(short.header()), 1)
    kit.supply(short, number)
    await kit.settle()
    require_one(kit.losses(short), "the loss")
    reopened = kit.orders(short, since=since) + kit.uplinks(short)
    require_none(reopened, "it took up a packet that it had reported lost")
    if await kit.supports(FEATURE_REPAIR):
        with kit.online(FEATURE_REPAIR, _CUT_OFF):
            await kit.settle()
            kit.supply(short, number, by=_CUT_OFF)
            await kit.delivered(short, "the uplink of a lost packet, from a gateway with REPAIR")


def _require_copy(uplink: Row, fields: Fields) -> None:
    batch = Uplinks.FromString(uplink.message.payload).uplinks
    copies = CopyTable.read(next(u.copies for u in batch if u.id == uplink.fields["id"]))
    if not any(fields.items() <= copy.items() for copy in fields_of(copies)):
        raise ViolationError(f"the uplink lists no copy with {spell(fields)}", uplink)
