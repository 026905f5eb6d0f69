"""Rules, and the results on them."""

from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Generic, NamedTuple, TypeVar

from hopweave.errors import HopweaveError
from hopweave.policy import Policy
from hopweave_lab.conformance.messages import Exchanged, Row

_Kit = TypeVar("_Kit")
_Check = Callable[[_Kit], Awaitable[None]]


class ViolationError(Exception):
    """A rule is broken. `culprit` is what broke it, unless the fault is a silence."""

    def __init__(self, reason: str, culprit: Exchanged | Row | None = None) -> None:
        super().__init__(reason)
        self.culprit = culprit


class UnresponsiveError(ViolationError):
    """The implementation has stopped or hangs, so no further rule can be checked."""


class UncheckableError(Exception):
    """A rule does not apply, or the way in which the kit was set up does not let it be checked."""


class Grade(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    SKIP = "skip"


class RuleResult(NamedTuple):
    rule: str
    title: str
    grade: Grade
    reason: str = ""
    evidence: Sequence[str] = ()
    """The lines that show the offending message, or else the last ones that the kit sent."""
    duration_s: float = 0


@dataclass(frozen=True)
class Rule(Generic[_Kit]):
    number: str
    title: str
    check: _Check[_Kit]
    basic: bool
    """The other checks build on it, so it is always checked, and its failure ends the run."""
    policy: Policy | None
    """The only policy under which it holds."""
    feature: int
    """The `Feature` that an implementation must list for it to hold, or 0."""


class Catalogue(Generic[_Kit]):
    """One role's rules. Each has the number and the title that the specification gives it."""

    def __init__(self) -> None:
        self._rules: list[Rule[_Kit]] = []

    def __iter__(self) -> Iterator[Rule[_Kit]]:
        return iter(sorted(self._rules, key=lambda rule: int(rule.number[1:])))

    def rule(
        self,
        number: str,
        title: str,
        *,
        basic: bool = False,
        policy: Policy | None = None,
        feature: int = 0,
    ) -> Callable[[_Check[_Kit]], None]:
        return lambda check: self._rules.append(Rule(number, title, check, basic, policy, feature))

    def select(self, numbers: Collection[str]) -> list[Rule[_Kit]]:
        """These and the basic rules, or all of them if none is named."""
        known, wanted = [rule.number for rule in self], {number.upper() for number in numbers}
        if unknown := sorted(wanted.difference(known)):
            raise HopweaveError(f"{unknown[0]!r} is not among the rules {known[0]} to {known[-1]}")
        return [rule for rule in self if rule.basic or rule.number in wanted or not wanted]
