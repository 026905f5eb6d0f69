"""The parts of a benchmark run, in order, gathered into one result."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hopweave.policy import Policy
from hopweave_lab.studies.speed.against import own_figures, ratios
from hopweave_lab.studies.speed.baselines import measure_bare_redis, measure_literal
from hopweave_lab.studies.speed.channel import measure_channel
from hopweave_lab.studies.speed.controller import measure_sustained
from hopweave_lab.studies.speed.decoder import measure_decoders
from hopweave_lab.studies.speed.gateway import measure_gateway
from hopweave_lab.studies.speed.hardware import describe_hardware
from hopweave_lab.studies.speed.network import measure_network
from hopweave_lab.studies.speed.packet_library import record_library
from hopweave_lab.studies.speed.parts import Part
from hopweave_lab.studies.speed.quiet import measure_quiet
from hopweave_lab.studies.speed.scaling import measure_scaling
from hopweave_lab.studies.speed.settings import QUICK, BenchSettings, Figures
from hopweave_lab.studies.speed.soak import measure_soak
from hopweave_lab.studies.speed.startup import measure_startup

FORMAT_VERSION = 1

_SIGNIFICANT_DIGITS = 4
_ON_THEIR_OWN: dict[Part, Callable[[Path, BenchSettings], Figures]] = {
    Part.DECODER: measure_decoders,
    Part.GATEWAY: measure_gateway,
    Part.STARTUP: measure_startup,
    Part.CHANNEL: measure_channel,
    Part.SOAK: measure_soak,
}
_IN_EVERY_RELEASE = Part.DECODER, Part.GATEWAY, Part.STARTUP


def run_benchmarks(
    parts: Collection[Part],
    *,
    quick: bool,
    repeats: int | None,
    against: Path | None,
    announce: Callable[[str], None],
) -> Figures:
    settings = QUICK if quick else BenchSettings()
    settings = replace(settings, repeats=repeats or settings.repeats)
    result: Figures = {
        "version": FORMAT_VERSION,
        "quick": quick,
        "repeats": settings.repeats,
        "hardware": describe_hardware(),
    }
    with TemporaryDirectory(prefix="hopweave-bench-") as scratch:
        suite = _Suite(Path(scratch), settings, against, announce)
        suite.replay(parts)
        if Part.QUIET in parts:
            suite.in_turn(Part.QUIET, partial(measure_quiet, Path(scratch), settings))
        for part, measure in _ON_THEIR_OWN.items():
            if part in parts:
                announce(part.capitalize())
                suite.ours[part] = measure(Path(scratch), settings)
                if against and part in _IN_EVERY_RELEASE:
                    suite.theirs[part] = own_figures(against, part, settings, quick=quick)
    result |= suite.ours
    if against:
        result |= {"against": suite.theirs, "ratios": ratios(suite.ours, suite.theirs)}
    return {name: _rounded(value) for name, value in result.items()}


class _Suite:
    def __init__(
        self,
        folder: Path,
        settings: BenchSettings,
        against: Path | None,
        announce: Callable[[str], None],
    ) -> None:
        self._folder, self._settings = folder, settings
        self._against, self._announce = against, announce
        self.ours: Figures = {}
        self.theirs: Figures = {}

    def in_turn(self, part: Part, measure: Callable[[Path | None], Figures]) -> None:
        self._announce(part.capitalize())
        self.ours[part] = measure(None)
        if self._against:
            self._announce(f"{part.capitalize()}, of {self._against}")
            self.theirs[part] = measure(self._against)

    def replay(self, parts: Collection[Part]) -> None:
        """The parts that play a recorded run to a controller."""
        given, ours = (self._folder, self._settings), self.ours
        library = cache(partial(record_library, self._folder, packets=given[1].recorded_packets))
        if Part.CONTROLLER in parts or Part.SUSTAINED in parts:
            self.in_turn(
                Part.CONTROLLER, partial(measure_sustained, *given, library(Policy.BROADCAST))
            )
            figures = ours[Part.CONTROLLER]
            figures |= measure_bare_redis(*given, figures["fragments_per_s"])
            if Part.CONTROLLER in parts:
                self._announce("Controller, with a message for each item")
                figures |= measure_literal(*given, figures["packets_per_s"])
        if Part.SCALING in parts:
            self._announce("Ten times the open packets")
            scaling = measure_scaling(*given, library(Policy.BROADCAST))
            ours.setdefault(Part.CONTROLLER, {})["scaling"] = scaling
        if Part.LEAN in parts:
            self.in_turn(Part.LEAN, partial(measure_sustained, *given, library(Policy.LEAN)))
        if Part.NETWORK in parts:
            self._announce("Network")
            ours[Part.NETWORK] = measure_network(*given, library(Policy.LEAN))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_rounded(inner) for inner in value]
    return float(f"{value:.{_SIGNIFICANT_DIGITS}g}") if isinstance(value, float) else value
