"""Send packets, and find the highest load that each would have survived.

A burst is heard when its fading beats a bar that rises in proportion to the load. So one draw of
the fading gives the burst's *limit*, the load at which it is lost, and the limits of a packet's
bursts give the packet's. One pass then serves every load, and capacity is a quantile.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.erasures import recoverable
from hopweave.phy.payload import PayloadCode
from hopweave_lab.studies.capacity.experiment import Experiment
from hopweave_sim.channel import field

# Fading draws in a batch: few enough to stay in the processor's cache.
_BATCH_DRAWS = 500_000


def run_trials(
    experiment: Experiment, on_progress: Callable[[float], None] = lambda _: None
) -> dict[str, Array]:
    """Each packet's limit in Mbit/s, (packets,), by outcome. Zero where noise alone loses it.

    `pooled`, `any_gateway` and `nearest` follow the μL rule, and `header` and `payload` are the
    two halves of `pooled`. `decoded` is `pooled` with the real code. `on_progress` is told the
    share that is done.
    """
    rng = np.random.default_rng(experiment.seed)
    bursts = experiment.data_rate.replicas + experiment.code.fragment_count
    size = max(1, _BATCH_DRAWS // (bursts * experiment.geometry.gateways))
    batches = []
    for first in range(0, experiment.packets, size):
        packets = min(size, experiment.packets - first)
        batches.append(_send(experiment, rng, packets))
        on_progress((first + packets) / experiment.packets)
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def _send(experiment: Experiment, rng: np.random.Generator, packets: int) -> dict[str, Array]:
    code = experiment.code
    distance_m = experiment.geometry.draw_distances_m(rng, packets)
    replicas = burst_limits_mbps(experiment, rng, distance_m[..., None], is_header=True)
    fragments = burst_limits_mbps(experiment, rng, distance_m[..., None], is_header=False)
    header_by_gateway = replicas.max(axis=2)
    alone = np.minimum(header_by_gateway, _nth_highest(fragments, code.threshold))

    if experiment.redraw_gateways:
        redrawn_m = experiment.geometry.draw_distances_m(rng, packets * code.fragment_count)
        redrawn_m = redrawn_m.reshape(packets, code.fragment_count, -1).swapaxes(1, 2)
        fragments = burst_limits_mbps(experiment, rng, redrawn_m, is_header=False)
    pooled = fragments.max(axis=1)
    header, payload = header_by_gateway.max(axis=1), _nth_highest(pooled, code.threshold)
    return {
        "header": header,
        "payload": payload,
        "pooled": np.minimum(header, payload),
        "decoded": np.minimum(header, decoding_limit_mbps(code, pooled)),
        "any_gateway": alone.max(axis=1),
        "nearest": alone[np.arange(packets), distance_m.argmin(axis=1)],
    }


def burst_limits_mbps(
    experiment: Experiment, rng: np.random.Generator, distance_m: Array, *, is_header: bool
) -> Array:
    """float32 (packets, gateways, bursts), from distances that broadcast to that shape."""
    link = experiment.link
    count = experiment.data_rate.replicas if is_header else experiment.code.fragment_count
    interferers_per_m2 = field.interferer_density(
        1.0,
        slots=experiment.data_rate.width_slots,
        gateway_density=experiment.geometry.gateways_per_m2,
    )
    margin = field.draw_fading(rng, (*distance_m.shape[:2], count))
    if link.noise:
        margin -= field.fading_needed(
            distance_m, is_header=is_header, interferers_per_m2=0.0, link=link
        )
        np.maximum(margin, 0, out=margin)
    margin /= field.fading_needed(
        distance_m,
        is_header=is_header,
        interferers_per_m2=interferers_per_m2,
        link=replace(link, noise=False),
    ).astype(np.float32)
    return margin


def decoding_limit_mbps(code: PayloadCode, fragment_limits_mbps: Array) -> Array:
    """(packets, L) to (packets,): add fragments, sturdiest first, until the decoder accepts."""
    ranked = np.sort(fragment_limits_mbps, axis=1)
    limits = np.zeros(len(ranked), ranked.dtype)
    pending = np.arange(len(ranked))
    for count in range(code.threshold, code.fragment_count + 1):
        load_mbps = ranked[pending, -count]
        accepted = recoverable(code, fragment_limits_mbps[pending] >= load_mbps[:, None])
        limits[pending[accepted]] = load_mbps[accepted]
        pending = pending[~accepted]
        if not len(pending):
            break
    return limits


def _nth_highest(values: Array, n: int) -> Array:
    # A view would keep every batch's whole array alive.
    return np.sort(values, axis=-1)[..., -n].copy()
