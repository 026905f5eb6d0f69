"""The soft and the erasure decoder against the C++ core of `lrfhss`, on the same packets."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.phy import erasures, fragments
from hopweave.phy.copies import HARD_BIT, FragmentCopies
from hopweave.phy.payload import encode_payloads
from hopweave.phy.reconstruction import Verdict, reconstruct
from hopweave.phy.viterbi import decode_soft
from hopweave.phy.whitening import dewhiten
from hopweave_lab.studies.speed.scenario import CODE
from hopweave_lab.studies.speed.settings import BenchSettings, Figures, medians, ratio

BIT_ERROR_RATE = 0.05
SMALL_BATCH = 32

_FULL_SCALE = 127
# Below this share, a decoder is broken or wrongly fed, and its time means nothing.
_LEAST_DECODED = 0.6
_NO_PEER = "Without the C++ core of lrfhss the decoders have no baseline: install hopweave[bench]."

Decoded = tuple[Array, Array]
"""Payloads, uint8 (packets, bytes), and whether the decoder accepts each."""


class Contestant(NamedTuple):
    run: Callable[[], Any]
    """This alone is timed."""
    read: Callable[[Any], Decoded] = lambda result: result


def measure_decoders(_: Path, settings: BenchSettings) -> Figures:
    rng = np.random.default_rng(1)
    payloads = rng.integers(0, 256, (settings.decoded_packets, CODE.payload_bytes), np.uint8)
    sent = encode_payloads(payloads, CODE.coding_rate)
    clean = (2.0 * fragments.to_bits(sent) - 1) * fragments.to_bits(CODE.masks)
    noise = rng.standard_normal(clean.shape) / -NormalDist().inv_cdf(BIT_ERROR_RATE)
    noisy = np.rint(HARD_BIT * (clean + noise)).clip(-_FULL_SCALE, _FULL_SCALE).astype(np.int8)
    held = rng.random(sent.shape).argsort(axis=1) <= CODE.threshold

    contestants = _ours(noisy, np.where(held, sent, np.uint64(0)), held)
    peers = _peers(noisy, _FULL_SCALE * clean * held[..., None])
    shares: Figures = {}
    with _one_core():
        # The first pass compiles. The contestants take turns, so that a drift touches all alike.
        passes = [
            {
                f"{name}_us_per_packet": _time(name, contestant, payloads, shares)
                for name, contestant in (contestants | peers).items()
            }
            for _ in range(settings.repeats + 1)
        ]
    figures = medians(passes[1:])

    def speedup(ours: str, peer: str) -> float | None:
        peer_us = figures.get(f"{peer}_us_per_packet")
        return peer_us and ratio(peer_us, figures[f"{ours}_us_per_packet"])

    return {
        "vs_lrfhss": speedup("soft", "lrfhss"),
        "erasure_vs_lrfhss": speedup("erasure", "lrfhss_erasure"),
        **figures,
        "decoded_share": shares,
        "input": {
            "packets": len(payloads),
            "bit_error_rate": BIT_ERROR_RATE,
            "fragments_held": CODE.threshold + 1,
            "small_batch": SMALL_BATCH,
        },
    } | ({} if peers else {"note": _NO_PEER})


def _ours(noisy: Array, values: Array, held: Array) -> dict[str, Contestant]:
    known, (packet, fragment) = np.where(held, CODE.masks, np.uint64(0)), np.nonzero(held)
    copies = FragmentCopies(packet, fragment, values[held], np.zeros(len(packet), np.uint64))
    batches = np.split(noisy, range(SMALL_BATCH, len(noisy), SMALL_BATCH))
    return {
        "soft": Contestant(partial(decode_soft, CODE, noisy)),
        "soft_small_batch": Contestant(
            lambda: [decode_soft(CODE, batch) for batch in batches],
            lambda parts: (np.vstack([p for p, _ in parts]), np.hstack([ok for _, ok in parts])),
        ),
        "erasure": Contestant(
            partial(erasures.solve, CODE, values, known),
            lambda found: (found.payloads, found.status == erasures.SOLVED),
        ),
        "reconstruction": Contestant(
            partial(reconstruct, CODE, copies, len(held)),
            lambda found: (found.payloads, found.verdicts <= Verdict.ACCEPTED),
        ),
    }


def _peers(noisy: Array, erased: Array) -> dict[str, Contestant]:
    """The peer gets its input in its own form, and its output is packed and dewhitened for it."""
    try:
        # Without the extension, `fec` would fall back on Python and flatter us.
        from lrfhss import _viterbi_ext  # noqa: F401
        from lrfhss.phy import fec
    except ImportError:
        return {}
    bits, rate = len(CODE.sources), int(CODE.coding_rate)

    def peer(soft: Array) -> Contestant:
        rows = list(soft.reshape(len(soft), -1)[:, :bits] / _FULL_SCALE)
        return Contestant(
            lambda: [
                fec.viterbi_decode_payload(fec.deinterleave_payload(row, bits), rate)
                for row in rows
            ],
            lambda found: (
                dewhiten(np.packbits([message for message, _ in found], axis=1)),
                np.array([checked for _, checked in found]),
            ),
        )

    return {"lrfhss": peer(noisy), "lrfhss_erasure": peer(erased)}


def _time(name: str, contestant: Contestant, sent: Array, shares: Figures) -> float:
    started_s = time.process_time()
    result = contestant.run()
    elapsed_s = time.process_time() - started_s
    shares[name] = check_decoded(name, contestant.read(result), sent)
    return 1e6 * elapsed_s / len(sent)


def check_decoded(name: str, decoded: Decoded, sent: Array) -> float:
    """The share of the packets that came out."""
    payloads, accepted = decoded
    if wrong := int((payloads != sent).any(axis=1)[accepted].sum()):
        raise HopweaveError(f"the {name} decoder accepted {wrong} wrong payloads")
    if (share := float(accepted.mean())) < _LEAST_DECODED:
        raise HopweaveError(f"the {name} decoder decoded only {share:.0%} of the packets")
    return share


@contextmanager
def _one_core() -> Iterator[None]:
    """Where a process cannot be pinned, its CPU time still counts every thread."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
