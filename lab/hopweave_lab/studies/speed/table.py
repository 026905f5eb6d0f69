"""A benchmark's result, for reading."""

from collections.abc import Iterator
from typing import Any

from hopweave_lab.studies.speed.settings import Figures
from hopweave_lab.terminal import console, number_table

_OF_A_CONTROLLER = (
    *("packets_per_s", "paced.cpu_us_per_packet", "with_output.cpu_us_per_packet"),
    *("latency.p99_ms", "peak_memory_mb", "redis_peak_memory_mb", "kernels_loaded_in_traffic"),
)
_FIELDS = {
    "controller": (*_OF_A_CONTROLLER, "scaling.time_ratio", "scaling.redis_bytes_per_open_packet"),
    "lean": _OF_A_CONTROLLER,
    "quiet": ("cores", "gateways_cores", "controller_cores", "gateway_private_mb"),
    "decoder": ("vs_lrfhss", "soft_us_per_packet", "erasure_vs_lrfhss", "erasure_us_per_packet"),
    "gateway": ("bursts_per_s", "tracked", "peak_memory_mb", "kernels_loaded_in_traffic"),
    "startup": ("controller_s", "gateway_s", "lean_gateway_s", "device_sim_s", "help_s"),
    "channel": ("vs_simpy", "hopweave_s", "tenfold_load_s"),
    "soak": ("packets.delivered", "packets.decodable"),
}
_OF_A_NETWORK = {
    "gateways": "Gateways",
    "controllers": "Controllers",
    "packets_per_s": "Packets/s",
    "messages_per_s": "Reports/s",
    "cpu_us_per_packet": "CPU µs/packet",
    "broker_cores": "Broker's cores",
}


def print_result(result: Figures) -> None:
    values = dict(_flatten(result))
    columns = {"": "Median"} | (
        {"against.": "Against", "ratios.": "Ratio"} if "against" in result else {}
    )
    names = [f"{part}.{field}" for part, fields in _FIELDS.items() for field in fields]
    if rows := [
        (name, *(_number(values.get(column + name)) for column in columns))
        for name in names
        if name in values
    ]:
        console().print(number_table(("Field", *columns.values()), rows))
    if sizes := values.get("network.sizes"):
        rows = [tuple(_number(size[field]) for field in _OF_A_NETWORK) for size in sizes]
        console().print(number_table(tuple(_OF_A_NETWORK.values()), rows))
    hardware = result["hardware"]
    lines = [
        f"{hardware['cpu']}, {hardware['cores']} cores, {hardware['broker']}, {hardware['redis']}",
        f"Repeats: {result['repeats']}. Load average at the start: {hardware['load_average']:.1f}.",
        *(["A quick run is too short for its figures to be quoted."] if result["quick"] else []),
        *dict.fromkeys(note for name, note in values.items() if name.endswith(".note")),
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
