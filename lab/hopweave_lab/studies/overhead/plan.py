"""The runs of a study. Everything that can be wrong with them is found before the first starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.policy import Policy
from hopweave_lab.studies.overhead import axes
from hopweave_lab.studies.overhead.sampling import literal_messages_per_s, run_length_s
from hopweave_sim.scenario import Scenario, load_scenario
from hopweave_sim.simulation import Simulation

BASE = "base"
_START_AND_DRAIN_S = 8
_NO_FAULTS_OR_OUTPUTS = ("faults=[]", "output={}")


@dataclass(frozen=True, kw_only=True)
class Request:
    scenario: Path
    overrides: Sequence[str] = ()
    policies: Sequence[Policy] = tuple(Policy)
    values: Mapping[str, Sequence[float]] | None = None
    """By axis. An axis without values gets its defaults, and None means every axis that applies."""
    duration_s: float | None = None
    literal_messages_per_s: float


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One run of one policy."""

    name: str
    policy: Policy
    overrides: tuple[str, ...]
    rate_share: float
    """Of the point's packet rate. It is less than 1 where `literal` is capped."""
    expected_s: float


@dataclass(frozen=True, kw_only=True)
class Point:
    """The scenario itself, or the scenario with one thing changed."""

    axis: str
    value: float | None
    simulation: Simulation
    trials: list[Trial] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.axis if self.value is None else f"{self.axis}-{self.value:.12g}"


class Plan:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.notes: list[str] = []
        """What was left out, and why."""
        self.points: list[Point] = []
        scenario = load_scenario(request.scenario, request.overrides)
        if scenario.faults or scenario.output.chirpstack or scenario.output.semtech_udp:
            self.notes.append("The scenario's faults and network-server outputs are left out.")
        self._add(BASE, None, [])
        for axis, values in self._values(scenario).items():
            for value in sorted(set(values) - {axes.own_value(axis, scenario)}):
                self._add(axis, value, axes.overrides_at(axis, value, scenario))
        if not self.trials:
            raise HopweaveError(f"nothing to run: {self.notes[-1]}")

    @property
    def trials(self) -> list[Trial]:
        return [trial for point in self.points for trial in point.trials]

    def _values(self, scenario: Scenario) -> dict[str, Sequence[float]]:
        asked, values = self.request.values, {}
        for axis in axes.AXES:
            if asked is not None and axis not in asked:
                continue
            if not (reason := axes.why_not(axis, scenario)):
                values[axis] = (asked or {}).get(axis) or axes.default_values(axis, scenario)
            elif asked is None:
                self.notes.append(f"The {axis} axis is left out: {reason}.")
            else:
                raise HopweaveError(f"cannot vary the {axis}: {reason}")
        return values

    def _add(self, axis: str, value: float | None, changes: list[str]) -> None:
        try:
            overrides, simulation = self._shortened(changes)
            point = Point(axis=axis, value=value, simulation=simulation)
            for policy in dict.fromkeys(self.request.policies):
                if policy is not Policy.LITERAL:
                    point.trials.append(_trial(point, policy, overrides, simulation))
                elif axis != "window":  # It sends at once, whatever the window.
                    self._add_literal(point, changes, overrides)
        except HopweaveError as error:
            if value is None:
                raise
            cause = str(error).removeprefix("--set: ")
            raise HopweaveError(f"at {value:g} on the {axis} axis: {cause}") from None
        if point.trials:
            self.points.append(point)

    def _add_literal(self, point: Point, changes: list[str], overrides: list[str]) -> None:
        simulation, most = point.simulation, self.request.literal_messages_per_s
        needed = literal_messages_per_s(simulation, simulation.duration_s)
        share = 1.0 if needed <= most else float(f"{most / needed:.2g}")
        if share < 1 and simulation.scenario.channel.model == "explicit":
            self.notes.append(
                f"literal is left out at {point.name}: it needs {needed:,.0f} messages a second, "
                "and fewer packets would change the explicit channel. "
                "Raise --literal-messages-per-s to run it."
            )
            return
        if share < 1:
            slowed = [*changes, axes.paced(share, simulation.scenario)]
            overrides, simulation = self._shortened(slowed)
        point.trials.append(_trial(point, Policy.LITERAL, overrides, simulation, share))

    def _shortened(self, changes: list[str]) -> tuple[list[str], Simulation]:
        request = self.request
        overrides = [*request.overrides, *_NO_FAULTS_OR_OUTPUTS, *changes]
        whole = Simulation(load_scenario(request.scenario, overrides))
        duration_s = request.duration_s or run_length_s(whole)
        if whole.scenario.traffic.file:
            # Silence after the log's end would dilute the bit rates.
            duration_s = min(duration_s, whole.duration_s)
        overrides.append(f"duration_s={max(duration_s, 0.001)}")
        return overrides, Simulation(load_scenario(request.scenario, overrides))


def _trial(
    point: Point, policy: Policy, overrides: list[str], simulation: Simulation, share: float = 1
) -> Trial:
    return Trial(
        name=f"{point.name}-{policy}",
        policy=policy,
        overrides=(*overrides, f"forwarding.policy={policy}"),
        rate_share=share,
        expected_s=simulation.end_s + _START_AND_DRAIN_S,
    )
