"""The parts of a benchmark run, in order, gathered into one result."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hopweave.policy import Policy
from hopweave_lab.studies.speed.controller import measure_baselines, measure_sustained
from hopweave_lab.studies.speed.decoder import measure_decoders
from hopweave_lab.studies.speed.gateway import measure_gateway
from hopweave_lab.studies.speed.hardware import describe_hardware
from hopweave_lab.studies.speed.parts import Part
from hopweave_lab.studies.speed.scaling import measure_scaling
from hopweave_lab.studies.speed.settings import QUICK, Effort, Figures
from hopweave_lab.studies.speed.startup import measure_startup
from hopweave_lab.studies.speed.testbed import record_repertoire

FORMAT_VERSION = 1

_SIGNIFICANT_DIGITS = 4


def run_benchmarks(
    parts: Collection[Part], *, quick: bool, repeats: int | None, announce: Callable[[str], None]
) -> Figures:
    effort = QUICK if quick else Effort()
    effort = replace(effort, repeats=repeats or effort.repeats)
    result: Figures = {
        "version": FORMAT_VERSION,
        "quick": quick,
        "repeats": effort.repeats,
        "hardware": describe_hardware(),
    }
    with TemporaryDirectory(prefix="hopweave-bench-") as scratch:
        folder = Path(scratch)
        if figures := _controller(parts, folder, effort, announce):
            result["controller"] = figures
        if Part.DECODER in parts:
            announce("Decoders")
            result["decoder"] = measure_decoders(effort)
        if Part.GATEWAY in parts:
            announce("Gateway")
            result["gateway"] = measure_gateway(folder, effort)
        if Part.STARTUP in parts:
            announce("Start-up")
            result["startup"] = measure_startup(folder, effort)
    return {name: _rounded(value) for name, value in result.items()}


def _controller(
    parts: Collection[Part], folder: Path, effort: Effort, announce: Callable[[str], None]
) -> Figures:
    figures: Figures = {}
    if not {Part.CONTROLLER, Part.SUSTAINED, Part.SCALING} & set(parts):
        return figures
    announce("Recording gateway agents")
    repertoire = record_repertoire(folder, Policy.BROADCAST, effort.recorded_packets)
    if Part.CONTROLLER in parts or Part.SUSTAINED in parts:
        announce("Controller: sustained rate and latency")
        figures |= measure_sustained(folder, effort, repertoire)
    if Part.CONTROLLER in parts:
        announce("Controller: baselines")
        figures |= measure_baselines(folder, effort, figures["packets_per_s"])
    if Part.SCALING in parts:
        announce("Controller: ten times the open packets")
        figures["scaling"] = measure_scaling(folder, effort, repertoire)
    return figures


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_rounded(inner) for inner in value]
    return float(f"{value:.{_SIGNIFICANT_DIGITS}g}") if isinstance(value, float) else value
