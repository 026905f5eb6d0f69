"""Take an implementation through the rules, one after another."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from hopweave.v1.forwarding_pb2 import Feature
from hopweave_lab.conformance.kit import Kit
from hopweave_lab.conformance.messages import Exchanged, Row
from hopweave_lab.conformance.rules import (
    Grade,
    Rule,
    RuleResult,
    UncheckableError,
    UnresponsiveError,
    ViolationError,
)

_LAST_SENT = 3

_Kit = TypeVar("_Kit", bound=Kit)


async def examine(
    kit: _Kit, rules: Sequence[Rule[_Kit]], on_result: Callable[[RuleResult], None]
) -> None:
    fatal: str | None = None
    for rule in rules:
        result, started_s = RuleResult(rule.number, rule.title, Grade.PASS), time.monotonic()
        kit.sent.clear()
        try:
            if fatal:
                raise UncheckableError(f"{fatal} failed")
            if rule.policy not in (None, kit.settings.policy):
                raise UncheckableError(f"it needs --policy {rule.policy}")
            if rule.feature and not await kit.supports(rule.feature):
                name = Feature.Name(rule.feature).removeprefix("FEATURE_")
                raise UncheckableError(f"it does not list {name}")
            await rule.check(kit)
        except UncheckableError as error:
            result = result._replace(grade=Grade.SKIP, reason=str(error))
        except ViolationError as error:
            evidence = _evidence(error.culprit, kit.sent)
            result = result._replace(grade=Grade.FAIL, reason=str(error), evidence=evidence)
            if rule.basic or isinstance(error, UnresponsiveError):
                fatal = rule.number
        on_result(result._replace(duration_s=time.monotonic() - started_s))


def _evidence(culprit: Exchanged | Row | None, sent: Sequence[Exchanged]) -> list[str]:
    if culprit is None:
        return [line for message in sent[-_LAST_SENT:] for line in _headed("kit", message.lines())]
    lines = culprit.message.lines(culprit) if isinstance(culprit, Row) else culprit.lines()
    return _headed("implementation", lines)


def _headed(sender: str, lines: list[str]) -> list[str]:
    return [f"the {sender} sent, on {lines[0]}", *lines[1:]]
