"""A benchmark's result, for reading."""

from collections.abc import Iterator
from typing import Any

from hopweave_lab.studies.speed.settings import Figures
from hopweave_lab.terminal import console, number_table

# Each field, and the field that stands beside it.
_ROWS = {
    "controller.packets_per_s": "controller.cpu_us_per_packet",
    "controller.vs_literal": "controller.literal.packets_per_s",
    "controller.vs_one_by_one": "controller.one_by_one.packets_per_s",
    "controller.vs_redis_limit": "controller.redis_limit.appends_per_s",
    "controller.latency.p99_ms": "controller.latency.p99_ms_without_waiting",
    "controller.latency.within_100_ms": "controller.latency.packets_per_s",
    "controller.latency.waited_for_end": "controller.latency.uplinks",
    "controller.peak_memory_mb": "controller.open_packets",
    "controller.kernels_loaded_in_traffic": "",
    "controller.scaling.time_ratio": "controller.scaling.tenfold.open_packets",
    "controller.scaling.redis_bytes_per_open_packet": "",
    "decoder.vs_lrfhss": "decoder.lrfhss_us_per_packet",
    "decoder.soft_us_per_packet": "decoder.soft_small_batch_us_per_packet",
    "decoder.erasure_vs_lrfhss": "decoder.lrfhss_erasure_us_per_packet",
    "decoder.erasure_us_per_packet": "decoder.reconstruction_us_per_packet",
    "gateway.bursts_per_s": "gateway.real_time_bursts_per_s",
    "gateway.tracked": "gateway.process_cores",
    "gateway.scaling.time_ratio": "gateway.scaling.tenth.tracked",
    "gateway.peak_memory_mb": "gateway.scaling.tenth.peak_memory_mb",
    "gateway.kernels_loaded_in_traffic": "",
    "startup.controller_s": "startup.import_numba_s",
    "startup.gateway_s": "",
    "startup.lean_gateway_s": "",
    "startup.device_sim_s": "",
    "startup.help_s": "startup.python_s",
    "channel.vs_simpy": "channel.simpy_s",
    "soak.packets.delivered": "soak.packets.decodable",
    "channel.hopweave_s": "channel.tenfold_load_s",
}


def print_result(result: Figures) -> None:
    values = dict(_flatten(result))

    def beside(name: str) -> str:
        return f"{_number(values[name])} {name.partition('.')[2]}" if name in values else ""

    rows = [(key, _number(values[key]), beside(_ROWS[key])) for key in _ROWS if key in values]
    console().print(number_table(("Field", "Median", "Beside it"), rows))
    hardware = result["hardware"]
    lines = [
        f"{hardware['cpu']}, {hardware['cores']} cores, {hardware['broker']}, {hardware['redis']}",
        f"Repeats: {result['repeats']}. Load average at the start: {hardware['load_average']:.1f}.",
        *(["A quick run is too short for its figures to be quoted."] if result["quick"] else []),
        *(note for name, note in values.items() if name.endswith(".note")),
    ]
    print(*(f" {line}" for line in lines), sep="\n")


def _flatten(figures: Figures, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in figures.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
