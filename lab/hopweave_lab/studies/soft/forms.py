"""Whether aligning phases pays for its bytes: the Es/N0 that each form of soft values needs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.data_rates import data_rate
from hopweave.phy.frame import LEAD_BITS, fragment_count
from hopweave.pooling.combining import NO_SYMBOLS, BitCopies
from hopweave.pooling.decoding import Attempts, decode
from hopweave.receiver.demodulation import to_llrs, weigh_fragments
from hopweave.wire.soft import pack_llrs, unpack_llrs
from hopweave_lab.scoring.soft_collector import Scene, copies_of, payload_found

PAYLOAD_BYTES = 30
_SUCCESS, _STEPS = 0.8, 7


def compare_forms(packets: int, seed: int) -> list[dict[str, Any]]:
    rate, rows = data_rate("DR8"), []
    bursts = rate.replicas + int(fragment_count(PAYLOAD_BYTES, rate.coding_rate))
    forms: list[tuple[str, int | None, Callable[[Scene], Array]]] = [
        ("LLRs, 4 bits", 24, found_by_llrs),
        ("symbols, 3 bits", 38, partial(payload_found, quantised=True)),
        ("symbols, exact", None, payload_found),
    ]
    for gateways in (1, 2, 4):
        rng = np.random.default_rng(seed)
        scene = Scene.draw(rng, rate, PAYLOAD_BYTES, np.ones((packets, gateways, bursts)))
        rows += [
            {"gateways": gateways, "form": name, "bytes": size and size * gateways}
            | {"snr_db": _least_db(scene, found)}
            for name, size, found in forms
        ]
    return rows


def _least_db(scene: Scene, found: Callable[[Scene], Array]) -> float:
    low, high = -9.0, 3.0
    for _ in range(_STEPS):
        middle = (low + high) / 2
        scene.sinr[..., scene.replicas :] = 10 ** (middle / 10)
        low, high = (low, middle) if found(scene).mean() >= _SUCCESS else (middle, high)
    return (low + high) / 2


def found_by_llrs(scene: Scene) -> Array:
    """Each gateway demodulates alone, as the receiver does."""
    copies = copies_of(scene, quantised=False)
    ones, priors = np.ones(len(copies.sinr)), np.zeros(copies.symbols.shape)
    priors[:, :LEAD_BITS] = -1
    evidence = weigh_fragments(copies.symbols, copies.sinr, ones, 0 * ones)
    llrs = unpack_llrs(pack_llrs(to_llrs(evidence.demodulate(priors)[0][:, LEAD_BITS:])))
    attempts = [Attempts() for _ in range(len(scene))]
    decode(scene.code, attempts, NO_SYMBOLS, BitCopies(copies.packet, copies.fragment, llrs))
    pairs = zip(attempts, scene.payloads, strict=True)
    return np.array([tried.payload == sent.tobytes() for tried, sent in pairs])
