"""Soft pooling, of payloads and of headers."""

import numpy as np

from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, FEATURE_SOFT, Report
from hopweave.wire.soft import Answered
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.kit import require_none, require_origin
from hopweave_lab.conformance.messages import Row
from hopweave_lab.conformance.rules import ViolationError
from hopweave_lab.conformance.weak import weak_fragments, weak_replica
from hopweave_lab.harness.sample import report

_PLAIN, _SOFT = 60, (61, 62, 63, 64)
_FEATURES = FEATURE_CALIBRATION | FEATURE_SOFT


@RULES.rule("C29", "It asks for soft values where hard pooling fails", feature=FEATURE_SOFT)
async def _pools_payloads(kit: ControllerKit) -> None:
    with kit.online(FEATURE_CALIBRATION, _PLAIN), kit.online(_FEATURES, *_SOFT):
        await kit.settle()
        since, easy, weak = kit.mark(), kit.packet(8), kit.packet(12)
        for gateway in (_PLAIN, *_SOFT):
            kit.report(report(easy.header(), weak.header()), gateway)
        easy_number, number = await kit.ordered(easy), await kit.ordered(weak)
        kit.supply(easy, easy_number, by=_SOFT[0])
        silent = set(_SOFT)

        def asked() -> list[Row]:
            asks = (ask for g in silent for ask in kit.sent_to(g, "ask", since=since))
            return [ask for ask in asks if ask.fields["packet"] == number]

        while silent and not kit.uplinks(weak):
            ask = await kit.awaited("an ask, or the uplink", lambda: kit.uplinks(weak) or asked())
            for gateway in [g for g in silent if ask in kit.sent_to(g, "ask", since=since)]:
                require_origin(ask, weak, 0)
                values, answer = weak_fragments(weak, number, -4.5, seed=gateway), Report()
                values[np.isin(values.fragment, ask.fields["wanted"])].write(answer.soft)
                Answered(np.array([number])).write(answer)
                kit.report(answer, gateway)
                silent.remove(gateway)
        uplink = await kit.delivered(weak, "the uplink from soft values")
    if len(uplink.fields.get("soft", {}).get("fragments", ())) < 2:
        raise ViolationError("the uplink does not say whose soft values saved it", uplink)
    require_none(kit.sent_to(_PLAIN, "ask"), "it asks a gateway that does not list SOFT")
    require_none(kit.rows("ask", {"packet": easy_number}), "it asks for a packet that it has")
    kit.audit()


@RULES.rule(
    "C30", "It orders a packet whose header only pooled replicas give", feature=FEATURE_SOFT
)
async def _pools_headers(kit: ControllerKit) -> None:
    with kit.online(_FEATURES, *_SOFT):
        await kit.settle()
        packet = kit.packet(4)
        for gateway in _SOFT:
            message = Report()
            weak_replica(packet, 1, -2.5, seed=gateway).write(message.replicas)
            kit.report(message, gateway)
        order = await kit.awaited("the order for a pooled header", lambda: kit.orders(packet))
        kit.supply(packet, order.fields["packet"], by=_SOFT[0])
        uplink = await kit.delivered(packet)
    if not uplink.fields.get("soft", {}).get("header"):
        raise ViolationError("the uplink does not say that its header was pooled", uplink)
