"""The parts of a benchmark run, in order, gathered into one result."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hopweave.policy import Policy
from hopweave_lab.studies.speed.channel import measure_channel
from hopweave_lab.studies.speed.controller import measure_baselines, measure_sustained
from hopweave_lab.studies.speed.decoder import measure_decoders
from hopweave_lab.studies.speed.gateway import measure_gateway
from hopweave_lab.studies.speed.hardware import describe_hardware
from hopweave_lab.studies.speed.packet_library import record_library
from hopweave_lab.studies.speed.parts import Part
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


def run_benchmarks(
    parts: Collection[Part], *, quick: bool, repeats: int | None, announce: Callable[[str], None]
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
        folder = Path(scratch)
        if figures := _controller(parts, folder, settings, announce):
            result["controller"] = figures
        for part, measure in _ON_THEIR_OWN.items():
            if part in parts:
                announce(part.capitalize())
                result[part] = measure(folder, settings)
    return {name: _rounded(value) for name, value in result.items()}


def _controller(
    parts: Collection[Part], folder: Path, settings: BenchSettings, announce: Callable[[str], None]
) -> Figures:
    figures: Figures = {}
    if not {Part.CONTROLLER, Part.SUSTAINED, Part.SCALING} & set(parts):
        return figures
    announce("Recording a run")
    library = record_library(folder, Policy.BROADCAST, settings.recorded_packets)
    if Part.CONTROLLER in parts or Part.SUSTAINED in parts:
        announce("Controller: sustained rate and latency")
        figures |= measure_sustained(folder, settings, library)
    if Part.CONTROLLER in parts:
        announce("Controller: baselines")
        figures |= measure_baselines(folder, settings, figures["packets_per_s"])
    if Part.SCALING in parts:
        announce("Controller: ten times the open packets")
        figures["scaling"] = measure_scaling(folder, settings, library)
    return figures


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_rounded(inner) for inner in value]
    return float(f"{value:.{_SIGNIFICANT_DIGITS}g}") if isinstance(value, float) else value
