"""Reports that are newer than the controller, or plain wrong, and the form of what it sends."""

from dataclasses import replace

import numpy as np

from hopweave.wire.forwarding import Packets
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.impossible import impossible_variants
from hopweave_lab.conformance.kit import identity, require_none
from hopweave_lab.conformance.messages import GARBAGE, UNKNOWN_FIELDS
from hopweave_lab.harness.sample import report
from hopweave_lab.traffic.events import fields_of


@RULES.rule("C17", "It ignores unknown fields")
async def _ignores_unknown_fields(kit: ControllerKit) -> None:
    packet = kit.packet()
    heard = report(packet.header())
    heard.MergeFromString(UNKNOWN_FIELDS)
    heard.headers.MergeFromString(UNKNOWN_FIELDS)
    kit.report(heard)
    number = await kit.ordered(packet, "the order for a header with unknown fields")
    supplied = report(packet.fragments(number, range(packet.fragment_count)))
    supplied.fragments.MergeFromString(UNKNOWN_FIELDS)
    kit.report(supplied)
    await kit.delivered(packet, "the uplink from fragments with unknown fields")


@RULES.rule("C18", "It drops a malformed message or table, and goes on")
async def _drops_malformed(kit: ControllerKit) -> None:
    good, *bad = (kit.packet() for _ in range(5))
    short = report(bad[0].header(), bad[1].header())
    short.headers.snr_db = short.headers.snr_db[:1]
    cut = report(bad[2].header()).SerializeToString()[:-1]
    whole = report(Packets(bad[3].header(), [bad[3].payload[1:]], [b"\xff" * 5]))
    mixed = report(good.header(), good.fragments(1, [0]))
    mixed.fragments.bits += b"\0"
    kit.publish(kit.topics.status(kit.gateways[0]), GARBAGE)
    kit.publish(kit.topics.replay, GARBAGE)
    for message in (GARBAGE, b"", cut, whole, short, mixed):
        kit.report(message)
    kit.supply(good, await kit.ordered(good, "the order for a header beside a bad table"))
    await kit.delivered(good)
    for packet in bad:
        require_none(kit.orders(packet) + kit.uplinks(packet), "it used a malformed table")


@RULES.rule("C19", "It drops an impossible row, and takes the rest")
async def _drops_impossible(kit: ControllerKit) -> None:
    packet, since = kit.packet(), kit.mark()
    impossible = impossible_variants(kit.packet().header())
    kit.report(report(impossible, packet.header()))
    number = await kit.ordered(packet, "the order for a header beside impossible ones")
    strays = replace(
        packet.fragments(number, [0, 1, 2]),
        packet=np.array([number ^ 0x5555_5554, number, number]),
        fragment=np.array([0, packet.fragment_count, 255]),
    )
    kit.report(report(strays, packet.fragments(number, range(packet.fragment_count))))
    await kit.delivered(packet, "the uplink from fragments beside impossible ones")
    for fields in fields_of(impossible):
        known = {name: fields[name] for name in identity(packet)}
        echoes = kit.rows("malformed", known, since=since)
        require_none(echoes, "it ordered an impossible packet")


@RULES.rule("C23", "Its messages are well formed and within the size limit")
async def _keeps_form(kit: ControllerKit) -> None:
    await kit.settle()
    kit.audit()
