"""The runs of a study. Everything that can be wrong with them is found before the first starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.policy import Policy
from hopweave_lab.studies.overhead import axes, sampling
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation

BASE, LIGHT = "base", "light"
_START_AND_DRAIN_S = 8
_NO_FAULTS_OR_OUTPUTS = ("faults=[]", "output={}")
# A run that is no busier than this leaves the processors to others.
_QUIET_PACKETS_PER_S, _QUIET_MESSAGES_PER_S = 20, 400


@dataclass(frozen=True, kw_only=True)
class Request:
    scenario: Path
    overrides: Sequence[str] = ()
    policies: Sequence[Policy] = tuple(Policy)
    values: Mapping[str, Sequence[float]] | None = None
    """By axis. An axis without values gets its defaults, and None means every axis that applies."""
    duration_s: float | None = None
    literal_messages_per_s: float
    real_hardware: bool = True
    headline: bool = False
    """In place of the axes, the few runs that the manual quotes."""
    side_by_side: int = 1
    """How many quiet runs may go at once."""


@dataclass(frozen=True, kw_only=True)
class Place:
    """The scenario itself, or the scenario with something changed."""

    name: str
    axis: str
    value: float | None = None
    changes: Sequence[str] = ()
    rate: float | None = None
    """Packets a second for each gateway, where the run is to be scaled to a month."""
    tls: bool = False
    soft_pooling: bool | None = None
    """None where the scenario decides."""

    def repeated(self, axis: str, suffix: str) -> "Place":
        return replace(self, name=f"{self.name}-{suffix}", axis=axis, tls=axis == axes.TLS)


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One run of one policy."""

    name: str
    policy: Policy
    overrides: tuple[str, ...]
    rate_share: float
    """Of the point's packet rate. It is less than 1 where `literal` is capped."""
    expected_s: float
    quiet: bool
    """Whether it may run beside others."""


@dataclass(frozen=True)
class Point:
    place: Place
    simulation: Simulation
    trials: list[Trial] = field(default_factory=list)

    @property
    def axis(self) -> str:
        return self.place.axis

    @property
    def host(self) -> Trial | None:
        """The run beside which today's forwarders are measured. They have no soft receiver."""
        if self.axis == axes.SOFT:
            return None
        return max(self.trials, key=lambda trial: trial.rate_share)


class Plan:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.notes: list[str] = []
        """What was left out, and why."""
        self.points: list[Point] = []
        self._scenario = scenario = load_scenario(request.scenario, request.overrides)
        self._hardware = axes.real_hardware(scenario) if request.real_hardware else []
        self._policies = list(dict.fromkeys(request.policies))
        self.literal_messages_per_s = request.literal_messages_per_s
        if scenario.faults or scenario.output.chirpstack or scenario.output.semtech_udp:
            self.notes.append("The scenario's faults and network-server outputs are left out.")
        if request.headline:
            self._add_headline()
        else:
            self._add_axes()
        if not self.trials:
            raise HopweaveError(f"nothing to run: {self.notes[-1]}")

    @property
    def trials(self) -> list[Trial]:
        return [trial for point in self.points for trial in point.trials]

    def _add_axes(self) -> None:
        values, repeatable = self._values(), [Place(name=BASE, axis=BASE)]
        self._add(repeatable[0], self._policies)
        for axis, along in values.items():
            # A month's figures rest on what an idle gateway costs, so that is always measured.
            wanted = {*along, 0} if axis == axes.RATE else set(along)
            for value in sorted(wanted - {axes.own_value(axis, self._scenario)}):
                self._add(place := self._place(axis, value), self._policies)
                repeatable += [place] * (axis == axes.RATE)
        for place in repeatable:
            if axes.TLS in values and not place.rate:
                self._add(place.repeated(axes.TLS, "tls"), self._policies)
            if axes.SOFT in values and place.rate != 0:
                self._add_soft(place)

    def _add_soft(self, place: Place) -> None:
        for pooled, suffix in ((False, "soft-off"), (True, "soft-on")):
            changes = [*place.changes, *axes.soft_overrides(pooled=pooled)]
            soft = replace(place.repeated(axes.SOFT, suffix), changes=changes, soft_pooling=pooled)
            self._add(soft, [policy for policy in self._policies if policy is not Policy.LITERAL])

    def _add_headline(self) -> None:
        if reason := axes.why_not(axes.RATE, self._scenario):
            raise HopweaveError(f"--headline cannot set the packet rate: {reason}")
        self.literal_messages_per_s = min(self.literal_messages_per_s, _QUIET_MESSAGES_PER_S)
        own = self._scenario.traffic.packets_per_s / len(Simulation(self._scenario).gateways)
        base = Place(name=BASE, axis=BASE, rate=own)
        light = Place(name=LIGHT, axis=LIGHT, changes=axes.LIGHT_CASE)
        idle, *rates = (self._place(axes.RATE, rate) for rate in axes.RATES if rate < own)
        self._add(base, self._policies)
        for place in (light, idle, *rates):
            self._add(place, _leanest(self._policies))
        if reason := axes.why_not(axes.TLS, self._scenario):
            self.notes.append(f"The tls axis is left out: {reason}.")
            return
        for place in (base, light, idle):
            self._add(place.repeated(axes.TLS, "tls"), _leanest(self._policies))

    def _values(self) -> dict[str, Sequence[float]]:
        asked, values, scenario = self.request.values, {}, self._scenario
        for axis in axes.AXES:
            if asked is not None and axis not in asked:
                continue
            if not (reason := axes.why_not(axis, scenario)):
                values[axis] = (asked or {}).get(axis) or axes.default_values(axis, scenario)
            elif asked is None:
                self.notes.append(f"The {axis} axis is left out: {reason}.")
            else:
                raise HopweaveError(f"cannot vary the {axis} axis: {reason}")
        return values

    def _place(self, axis: str, value: float) -> Place:
        gateways = len(Simulation(self._scenario).gateways)
        return Place(
            name=f"{axis}-{value:.12g}",
            axis=axis,
            value=value,
            changes=axes.overrides_at(axis, value, self._scenario, gateways),
            rate=value if axis == axes.RATE else None,
        )

    def _add(self, place: Place, policies: Sequence[Policy]) -> None:
        try:
            overrides, simulation = self._timed(place, place.changes)
            point = Point(place, simulation)
            # With no packets, the policies do not differ.
            for policy in _leanest(policies) if place.rate == 0 else policies:
                if policy is not Policy.LITERAL:
                    point.trials.append(self._trial(place, policy, overrides, simulation))
                elif place.axis != "window":  # It sends at once, whatever the window.
                    self._add_literal(point, overrides)
        except HopweaveError as error:
            if place.value is None:
                raise
            cause = str(error).removeprefix("--set: ")
            raise HopweaveError(f"at {place.value:g} on the {place.axis} axis: {cause}") from None
        if point.trials:
            self.points.append(point)

    def _add_literal(self, point: Point, overrides: list[str]) -> None:
        place, simulation, most = point.place, point.simulation, self.literal_messages_per_s
        needed = sampling.literal_messages_per_s(simulation, simulation.duration_s)
        share = 1.0 if needed <= most else float(f"{most / needed:.2g}")
        if share < 1 and simulation.scenario.channel.model == "explicit":
            self.notes.append(
                f"literal is left out at {place.name}: it needs {needed:,.0f} messages a second, "
                "and fewer packets would change the explicit channel. "
                "Raise --literal-messages-per-s to run it."
            )
            return
        if share < 1:
            slowed = [*place.changes, axes.paced(share, simulation.scenario)]
            overrides, simulation = self._timed(place, slowed)
        trial = self._trial(place, Policy.LITERAL, overrides, simulation)
        quiet = trial.quiet and min(needed, most) <= _QUIET_MESSAGES_PER_S
        point.trials.append(replace(trial, rate_share=share, quiet=quiet))

    def _timed(self, place: Place, changes: Sequence[str]) -> tuple[list[str], Simulation]:
        request = self.request
        overrides = [*request.overrides, *self._hardware, *_NO_FAULTS_OR_OUTPUTS, *changes]
        whole = Simulation(load_scenario(request.scenario, overrides))
        if request.duration_s:
            duration_s = request.duration_s
        elif place.rate is not None and place.value is not None:
            duration_s = sampling.month_length_s(whole)
        elif request.headline:
            duration_s = min(whole.duration_s, sampling.LONGEST_S)
        else:
            duration_s = sampling.run_length_s(whole)
        if whole.scenario.traffic.file:
            # Silence after the log's end would dilute the bit rates.
            duration_s = min(duration_s, whole.duration_s)
        overrides.append(f"duration_s={max(duration_s, 0.001)}")
        return overrides, Simulation(load_scenario(request.scenario, overrides))

    def _trial(
        self, place: Place, policy: Policy, overrides: list[str], simulation: Simulation
    ) -> Trial:
        # The other axes are there to show latency, which a neighbour's start-up would disturb.
        may_share = self.request.headline or place.rate is not None
        return Trial(
            name=f"{place.name}-{policy}",
            policy=policy,
            overrides=(*overrides, f"forwarding.policy={policy}"),
            rate_share=1,
            expected_s=simulation.end_s + _START_AND_DRAIN_S,
            quiet=may_share and simulation.scenario.traffic.packets_per_s <= _QUIET_PACKETS_PER_S,
        )


def _leanest(policies: Sequence[Policy]) -> list[Policy]:
    return [p for p in (Policy.LEAN, Policy.BROADCAST, Policy.LITERAL) if p in policies][:1]
