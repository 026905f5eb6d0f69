"""A sweep's numbers, beside the closed forms that predict them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from hopweave.arrays import Array
from hopweave_lab import model
from hopweave_lab.studies.capacity import estimates
from hopweave_lab.studies.capacity.experiment import Experiment

LABELS = {
    "pooled": "Pooled",
    "decoded": "Pooled, real code",
    "any_gateway": "Any one gateway",
    "nearest": "Nearest gateway",
    "soft_pooled": "Soft, pooled",
    "soft_any_gateway": "Soft, any one gateway",
}
"""The outcomes that deliver a packet. The other two, header and payload, are halves of pooling."""

# The default loads run on until pooling keeps only this share of the packets in range.
_LAST_SUCCESS = 0.4


def summarise(
    experiment: Experiment,
    limits_mbps: dict[str, Array],
    *,
    target: float,
    load_mbps: Sequence[float] = (),
) -> dict[str, Any]:
    """The content of sweep.json."""
    network = experiment.network
    best = limits_mbps.get("soft_pooled", limits_mbps["pooled"])
    loads = sorted(set(load_mbps)) or _default_loads_mbps(network, best)
    names = [name for name in LABELS if name in limits_mbps]
    capacities = {name: estimates.capacity_mbps(limits_mbps[name], target) for name in names}
    closed_form_mbps: dict[str, float | None] = dict.fromkeys(names)
    for name in names:
        if reception := predicting_form(experiment, name):
            closed_form_mbps[name] = model.capacity_mbps(network, reception, target=target)
    return {
        "version": 1,
        "parameters": network.describe(),
        "layout": experiment.layout,
        "gateways": experiment.geometry.gateways,
        "noise": experiment.link.noise,
        "packets": experiment.packets,
        **({"soft_packets": len(best)} if "soft_pooled" in limits_mbps else {}),
        "seed": experiment.seed,
        "target": target,
        "confidence": estimates.CONFIDENCE,
        "capacity_mbps": {name: found.value for name, found in capacities.items()},
        "capacity_interval_mbps": {name: [c.low, c.high] for name, c in capacities.items()},
        "closed_form_capacity_mbps": closed_form_mbps,
        "points": [
            _point(experiment, outcome, limits, load)
            for outcome, limits in limits_mbps.items()
            for load in loads
        ],
    }


def predicting_form(experiment: Experiment, outcome: str) -> model.Reception | None:
    """The form whose assumptions the experiment meets. None covers the real code or real sites."""
    if experiment.layout == "scenario":
        return None
    pooled: model.Reception = "pooled" if experiment.redraw_gateways else "pooled_fixed_layout"
    forms: dict[str, model.Reception] = {
        "header": pooled,
        "payload": pooled,
        "pooled": pooled,
        "any_gateway": "any_gateway",
        "nearest": "nearest",
    }
    return forms.get(outcome)


def predicted(
    network: model.Network, reception: model.Reception, outcome: str, load_mbps: Array | float
) -> Array:
    success = model.success(network, reception, load_mbps)
    return {"header": success.header, "payload": success.payload}.get(outcome, success.total)


def _point(
    experiment: Experiment, outcome: str, limits_mbps: Array, load_mbps: float
) -> dict[str, Any]:
    network, reception = experiment.network, predicting_form(experiment, outcome)
    success = estimates.success(limits_mbps, load_mbps)
    goodput_mbps = success.value * load_mbps * network.payload_share
    return {
        "outcome": outcome,
        "load_mbps": load_mbps,
        "success": success.value,
        "success_low": success.low,
        "success_high": success.high,
        "closed_form": reception and float(predicted(network, reception, outcome, load_mbps)),
        "goodput_mbps": goodput_mbps if outcome in LABELS else None,
    }


def _default_loads_mbps(network: model.Network, pooled_limits_mbps: Array) -> list[float]:
    in_range = pooled_limits_mbps[pooled_limits_mbps > 0]
    last_mbps = network.fragment_reach_mbps
    if len(in_range):
        last_mbps = float(np.quantile(in_range, 1 - _LAST_SUCCESS))
    ticks = MaxNLocator(nbins=24, steps=[1, 2, 5, 10]).tick_values(0, last_mbps)
    return [float(f"{tick:.6g}") for tick in ticks if tick > 0]
