"""The model's figures, as a JSON document and as tables."""

from collections.abc import Sequence
from typing import Any

from rich.console import Group

from hopweave_lab.model.curves import (
    RECEPTIONS,
    capacity_mbps,
    goodput_mbps,
    peak_goodput,
    success,
)
from hopweave_lab.model.network import Network
from hopweave_lab.terminal import number_table

_LABELS = {
    "pooled": "Pooled, the paper's form",
    "pooled_fixed_layout": "Pooled, gateways stay put",
    "any_gateway": "Any one gateway",
    "nearest": "Nearest gateway",
}


def summarise(network: Network, *, target: float, load_mbps: Sequence[float]) -> dict[str, Any]:
    capacities = {name: capacity_mbps(network, name, target=target) for name in RECEPTIONS}
    peaks = {name: peak_goodput(network, name) for name in RECEPTIONS}
    return {
        "version": 1,
        "parameters": network.describe(),
        "target": target,
        "capacity_mbps": capacities,
        "peak_goodput_mbps": {name: peak.goodput_mbps for name, peak in peaks.items()},
        "peak_load_mbps": {name: peak.load_mbps for name, peak in peaks.items()},
        "points": [
            {
                "load_mbps": load,
                "reception": name,
                **{part: float(p) for part, p in success(network, name, load)._asdict().items()},
                "goodput_mbps": float(goodput_mbps(network, name, load)),
            }
            for load in load_mbps
            for name in RECEPTIONS
        ],
    }


def headline(parameters: dict[str, Any]) -> str:
    """Two lines for the result of `Network.describe`."""
    return (
        "{data_rate}, {payload_bytes} bytes: {replicas} header replicas, "
        "{fragments_needed} of {fragments} fragments needed, {slots} slots\n"
        "Path-loss exponent {path_loss_exponent:g}, thresholds {header_threshold_db:.3g} dB "
        "(header) and {fragment_threshold_db:.3g} dB (fragment)"
    ).format_map(parameters)


def tables(summary: dict[str, Any]) -> Group:
    capacities, figures, points = summary["capacity_mbps"], [], []
    for name, label in _LABELS.items():
        gain, at = capacities[name] / capacities["any_gateway"], summary["peak_load_mbps"][name]
        peak = f"{summary['peak_goodput_mbps'][name]:#.3g}", "∞" if at is None else f"{at:#.3g}"
        figures.append((label, f"{capacities[name]:#.3g}", f"{gain:.2f}×", *peak))
    for point in summary["points"]:
        shares = (f"{point[part]:.3f}" for part in ("header", "payload", "total"))
        load, goodput = f"{point['load_mbps']:g}", f"{point['goodput_mbps']:#.3g}"
        points.append((_LABELS[point["reception"]], load, *shares, goodput))
    by_load = number_table(("Reception", "Load", "Header", "Payload", "Total", "Goodput"), points)
    return Group(
        headline(summary["parameters"]),
        number_table(("Reception", "Capacity", "Gain", "Peak goodput", "at load"), figures),
        *([by_load] if points else []),
        units_note(summary["target"]),
    )


def units_note(target: float) -> str:
    return f"Mbit/s per gateway. Capacity is the load at which {100 * target:g}% of packets arrive."
