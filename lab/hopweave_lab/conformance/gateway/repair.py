"""Numbered reports, and sending again only what a controller lacks."""

from hopweave.v1.forwarding_pb2 import FEATURE_CALIBRATION, FEATURE_REPAIR, Receipt
from hopweave_lab.conformance.gateway.kit import RULES, GatewayKit
from hopweave_lab.conformance.gateway.recovery import back_online, require_resync, served_packet
from hopweave_lab.conformance.kit import require_fields, require_none, require_some
from hopweave_lab.conformance.messages import Exchanged
from hopweave_lab.conformance.rules import ViolationError

_FEATURES = FEATURE_CALIBRATION | FEATURE_REPAIR


@RULES.rule(
    "G32", "It says hello, and numbers its reports once it has a receipt", feature=FEATURE_REPAIR
)
async def _says_hello(kit: GatewayKit) -> None:
    async with kit.controller_with(_FEATURES):
        since = kit.mark()
        kit.resync()
        await kit.hello(since, "a hello after a resync that lists REPAIR")
        hello = await kit.awaited("a second hello", lambda: kit.rows("hello", since=since)[1:])
        session, latest = hello.fields["session"], hello.fields["latest"]
        packet, number = await served_packet(kit)
        if early := _numbered(kit, since):
            raise ViolationError("it numbered a report before it had a receipt", early[0][1])

        opened = kit.mark()
        for first in (False, True):
            since = kit.mark()
            kit.receipt(Receipt(session=session, stored=latest, first=first))
            await require_resync(kit, since, packet, number)
        numbered = _numbered(kit, opened)
        if not numbered:
            raise ViolationError("it numbered no report after a receipt")
        for expected, (sequence, message) in enumerate(numbered, latest + 1):
            if sequence != expected:
                raise ViolationError(f"report {sequence} came in place of {expected}", message)

        since = kit.mark()
        kit.receipt(Receipt(session=0))
        again = await kit.hello(since, "a hello after a receipt for another session")
        require_fields(again, {"session": session})
        if again.fields["latest"] < numbered[-1][0]:
            raise ViolationError(f"it has sent report {numbered[-1][0]}, but says not", again)


@RULES.rule(
    "G33", "It sends again the reports that a receipt lacks, and no others", feature=FEATURE_REPAIR
)
async def _repairs(kit: GatewayKit) -> None:
    async with kit.controller_with(_FEATURES):
        session = await kit.open_session()
        await _resends(kit, session)
        packet, number = await served_packet(kit)
        since = kit.mark()
        kit.resync()
        await _answer(kit, since, "a hello after a resync that lists REPAIR")
        require_none(kit.headers(packet, since=since), "it resynced, with a receipt in hand")
        if kit.relay and kit.relay.connections:
            await _reconnects(kit, session)
        packet, number = await served_packet(kit)
        since = kit.mark()
    # The block ends with the resync of a controller that has no features.
    await require_resync(kit, since, packet, number)
    since = kit.mark()
    await kit.settle()
    if numbered := _numbered(kit, since):
        raise ViolationError("it numbered a report for an older controller", numbered[0][1])


async def _resends(kit: GatewayKit, session: int) -> None:
    since = kit.mark()
    for _ in range(3):
        await kit.settle()
    sent = dict(_numbered(kit, since))
    if len(sent) < 5:
        raise ViolationError("it numbers too few of its reports")
    first, _, third, fourth, *_ = sorted(sent)
    since = kit.mark()
    kit.receipt(Receipt(session=session, stored=first - 1, missing=[first, first, third, fourth]))

    def repeats() -> list[tuple[int, Exchanged]]:
        return [pair for pair in _numbered(kit, since) if pair[0] <= max(sent)]

    await kit.settle(lambda: len(repeats()) >= 3)
    lacking = {first, third, fourth}
    for sequence, message in repeats():
        if sequence not in lacking:
            raise ViolationError(f"it sent report {sequence} again, which was not lacking", message)
        if [row.fields for row in message.rows] != [row.fields for row in sent[sequence].rows]:
            raise ViolationError(f"report {sequence} is not what it was before", message)
        lacking.remove(sequence)
    if lacking:
        raise ViolationError(f"the repeat of report {min(lacking)} never came")


async def _reconnects(kit: GatewayKit, session: int) -> None:
    packet, _ = await served_packet(kit)
    with kit.outage():
        since, missed = kit.mark(), kit.packet(4, data_rate="US915/DR6")
        kit.play(missed, numbers=())
    await back_online(kit, since)
    await _answer(kit, since, "a hello after reconnecting")
    await kit.settle(lambda: kit.rows("wants_orders", since=since))
    came = {sequence for sequence, _ in _numbered(kit, 0)}
    if gaps := [n for n in range(min(came), max(came)) if n not in came]:
        kit.receipt(Receipt(session=session, stored=gaps[0] - 1, missing=sorted(2 * gaps)))
    await kit.settle(lambda: kit.headers(missed))
    require_some(kit.headers(missed), "the header that it heard during the outage")
    require_some(kit.rows("wants_orders", since=since), "wants_orders, after reconnecting")
    require_none(kit.headers(packet, since=since), "it resynced on reconnecting, with a receipt")


async def _answer(kit: GatewayKit, since: int, what: str) -> None:
    hello = await kit.hello(since, what)
    kit.receipt(Receipt(session=hello.fields["session"], stored=hello.fields["forgotten"]))
    await kit.settle()


def _numbered(kit: GatewayKit, since: int) -> list[tuple[int, Exchanged]]:
    numbers = ((m.rows[0].fields.get("sequence", 0), m) for m in kit.received[since:])
    return [(sequence, message) for sequence, message in numbers if sequence]
