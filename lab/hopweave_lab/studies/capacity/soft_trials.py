"""The same limits under soft reception, where only the decoder can say whether a packet survives.

A packet keeps its fading and its noise at every load, and its limit is found by bisection.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hopweave.arrays import Array
from hopweave_lab.scoring.soft_collector import Scene, packet_found
from hopweave_lab.studies.capacity.experiment import Experiment
from hopweave_sim.channel import field, soft

GATEWAYS = 10
"""The nearest so many are pooled. A controller asks no more."""

_BATCH = 100
_SPAN = 16
"""A limit lies within this factor below the load at which the information runs out."""
_STEPS = 6
_LOADS_MBPS = 1e-4, 1e6

_SceneAt = Callable[[Array, Array], Scene]
"""From rows of a batch, and a load for each."""


def run_soft_trials(
    experiment: Experiment, packets: int, on_progress: Callable[[float], None] = lambda _: None
) -> dict[str, Array]:
    """Each packet's limit in Mbit/s, by outcome.

    `soft_pooled` decodes the few bits that gateways would send. `soft_any_gateway` gives each
    gateway the same decoder, on its own symbols as they are.
    """
    rng, batches = np.random.default_rng([experiment.seed, 1]), []
    for first in range(0, packets, _BATCH):
        batches.append(_send(experiment, rng, min(_BATCH, packets - first)))
        on_progress(min(first + _BATCH, packets) / packets)
    pooled, alone = np.concatenate(batches, axis=1)
    return {"soft_pooled": pooled, "soft_any_gateway": alone}


def _send(experiment: Experiment, rng: np.random.Generator, packets: int) -> Array:
    link, rate = experiment.link, experiment.data_rate
    distance_m = np.sort(experiment.geometry.draw_distances_m(rng, packets))[:, :GATEWAYS]
    is_header = np.arange(rate.replicas + experiment.code.fragment_count) < rate.replicas
    fading = field.draw_fading(rng, (*distance_m.shape, len(is_header)))
    scene = Scene.draw(rng, rate, experiment.payload_bytes, fading)
    per_m2 = field.interferer_density(
        1.0, slots=rate.width_slots, gateway_density=experiment.geometry.gateways_per_m2
    )

    def needed(interferers_per_m2: float, *, noise: bool) -> Array:
        header, fragment = (
            field.fading_needed(
                distance_m[..., None],
                is_header=kind,
                interferers_per_m2=interferers_per_m2,
                link=replace(link, noise=noise),
            )
            for kind in (True, False)
        )
        return np.where(is_header, header, fragment)

    per_mbps, for_noise = needed(per_m2, noise=False), needed(0, noise=link.noise)

    def at(radios: slice) -> _SceneAt:
        def scene_at(rows: Array, load_mbps: Array) -> Scene:
            own = rows, radios
            interference = per_mbps[own] * load_mbps[:, None, None]
            margin = soft.field_margin(fading[own], interference, for_noise[own], link)
            sinr = margin * soft.threshold_sinr(link, is_header)
            return replace(scene[rows], keys=scene.keys[own], sinr=sinr)

        return scene_at

    alone = np.zeros(packets)
    for radio in range(distance_m.shape[1]):
        alone = _raise_limits(at(slice(radio, radio + 1)), alone, quantised=False)
    # A gateway that decodes alone needs no pooling.
    return np.stack([_raise_limits(at(slice(None)), alone, quantised=True), alone])


def _raise_limits(scene_at: _SceneAt, known_mbps: Array, *, quantised: bool) -> Array:
    """The greater of each packet's known limit and its limit in these scenes."""
    rows = np.arange(len(known_mbps))
    least, most = (np.full(len(rows), load) for load in _LOADS_MBPS)
    _, most = _bisect(lambda load: scene_at(rows, load).information >= 1, least, most, 10)
    rows = np.flatnonzero(most > known_mbps)
    least = np.maximum(most / _SPAN, known_mbps)[rows]
    low, high = _bisect(
        lambda load: packet_found(scene_at(rows, load), quantised=quantised),
        least,
        most[rows],
        _STEPS,
    )
    limits = known_mbps.copy()
    limits[rows[low > least]] = np.sqrt(low * high)[low > least]
    return limits


def _bisect(
    survives: Callable[[Array], Array], low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    for _ in range(steps):
        middle = np.sqrt(low * high)
        survived = survives(middle)
        low, high = np.where(survived, middle, low), np.where(survived, high, middle)
    return low, high
