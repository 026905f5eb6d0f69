"""Receipts, and asking for the reports that did not come."""

from hopweave.v1.forwarding_pb2 import FEATURE_REPAIR, Hello, Report
from hopweave_lab.conformance.controller.kit import RULES, ControllerKit
from hopweave_lab.conformance.kit import require_fields, require_some
from hopweave_lab.conformance.messages import Row
from hopweave_lab.conformance.rules import ViolationError

_GATEWAY, _SESSION = 40, 0x9ABC_DEF0


@RULES.rule(
    "C27",
    "It answers a hello with a receipt, and asks for the reports that it lacks",
    feature=FEATURE_REPAIR,
)
async def _asks_for_gaps(kit: ControllerKit) -> None:
    with kit.online(FEATURE_REPAIR, _GATEWAY):
        require_fields(await _greet(kit), {"session": _SESSION, "stored": 0, "first": True})
        since = kit.mark()
        for sequence in (1, 2, 7, 4):
            kit.report(Report(sequence=sequence), _GATEWAY)

        def asking() -> list[Row]:
            receipts = kit.sent_to(_GATEWAY, "receipt", since=since)
            return [receipt for receipt in receipts if _asked_for(receipt)]

        await kit.awaited("a receipt that asks for reports 3, 5 and 6", asking)
        _require_asking(await kit.awaited("its repeat", lambda: asking()[1:]), {3, 5, 6})

        kit.report(Report(sequence=3), _GATEWAY)
        await kit.settle()
        receipt = await _greet(kit, forgotten=5, latest=9)
        require_fields(receipt, {"first": False})
        _require_asking(receipt, {6, 8, 9})


async def _greet(kit: ControllerKit, forgotten: int = 0, latest: int = 0) -> Row:
    """The last receipt, as one that a timer sent may come before the answer."""
    since, hello = kit.mark(), Hello(session=_SESSION, forgotten=forgotten, latest=latest)
    kit.report(Report(hello=hello), _GATEWAY)
    await kit.settle(lambda: kit.sent_to(_GATEWAY, "receipt", since=since))
    return require_some(kit.sent_to(_GATEWAY, "receipt", since=since)[::-1], "a hello's receipt")


def _asked_for(receipt: Row) -> set[int]:
    """As far as the kit's reports go, and one beyond."""
    ends = receipt.fields["missing"]
    runs = zip(ends[::2], ends[1::2], strict=False)
    return {number for first, last in runs for number in range(first, min(last, 10) + 1)}


def _require_asking(receipt: Row, lacking: set[int]) -> None:
    if (asked := _asked_for(receipt)) != lacking:
        raise ViolationError(f"it asks for reports {sorted(asked)}, not {sorted(lacking)}", receipt)
    if receipt.fields["stored"] >= min(lacking):
        raise ViolationError(f"it says that report {min(lacking)} is stored", receipt)
