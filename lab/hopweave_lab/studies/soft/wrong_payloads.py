"""Give the soft decoder packets that it cannot decode, and count what it delivers all the same."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hopweave.phy.data_rates import data_rate
from hopweave.phy.frame import CRC_BITS, fragment_count
from hopweave.pooling.combining import SymbolCopies
from hopweave.pooling.decoding import MARGIN_BITS, Attempts, decode
from hopweave_lab.scoring.soft_collector import Scene, copies_of

_BATCH_FRAGMENTS = 600


class Case(NamedTuple):
    share: float
    data_rate: str
    payload_bytes: int
    snr_db: float
    """At each of two gateways."""
    kind: str = "weak"


# The danger lies just below the decoder's reach, where guesses are nearly right. Packets are short
# so that a million take minutes.
CASES = {
    "weak, rate 2/3": Case(0.45, "DR9", 8, -3.5),
    "weak, rate 1/3": Case(0.14, "DR8", 8, -6),
    "weak, 58 bytes": Case(0.01, "DR5", 58, -5.7),
    "two packets' fragments": Case(0.2, "DR9", 8, 6, "spliced"),
    "noise, taken for a signal": Case(0.2, "DR9", 8, -60, "noise"),
}


@dataclass
class Count:
    undecodable: int = 0
    decoded: int = 0
    """These are not among the undecodable."""
    wrong: int = 0
    refused: int = 0
    """Wrong guesses that only the CRC stopped, in packets of either sort."""
    half_passed: int = 0
    """Those of them that the CRC's last eight bits alone would have let through."""


def count_wrong_payloads(
    packets: int, seed: int, on_progress: Callable[[float], None] = lambda _: None
) -> list[dict[str, Any]]:
    """A row for each case, and one for all. `bound` is on the expected number of wrong payloads."""
    rng, counts = np.random.default_rng(seed), {name: Count() for name in CASES}
    for name, case in CASES.items():
        while counts[name].undecodable < case.share * packets:
            _try_batch(rng, case, counts[name])
            on_progress(sum(count.undecodable for count in counts.values()) / packets)
    cases = {name: asdict(count) for name, count in counts.items()}
    total = {key: sum(case[key] for case in cases.values()) for key in asdict(Count())}
    return [
        {"case": name, **case}
        | {"bound": case["refused"] / 2**CRC_BITS + case["undecodable"] / 2**MARGIN_BITS}
        for name, case in (cases | {"all": total}).items()
    ]


def _try_batch(rng: np.random.Generator, case: Case, count: Count) -> None:
    rate = data_rate(case.data_rate)
    fragments = int(fragment_count(case.payload_bytes, rate.coding_rate))
    shape = _BATCH_FRAGMENTS // fragments, 2, rate.replicas + fragments
    sinr = np.full(shape, 10 ** (case.snr_db / 10))
    sinr[..., : rate.replicas] = 1
    scene = Scene.draw(rng, rate, case.payload_bytes, sinr)
    copies = _copies(case, scene)
    attempts = [Attempts() for _ in range(len(scene))]
    decode(scene.code, attempts, copies)
    for row, tried in enumerate(attempts):
        sent = (row, row - 1) if case.kind == "spliced" else (row,)
        if tried.payload and tried.payload in (scene.payloads[k].tobytes() for k in sent):
            count.decoded += 1
        else:
            count.undecodable += 1
            count.wrong += tried.payload is not None
        count.refused += len(tried.refused)
        count.half_passed += sum(not remainder & 0xFF for remainder in tried.refused.values())


def _copies(case: Case, scene: Scene) -> SymbolCopies:
    copies = copies_of(scene, quantised=False)
    if case.kind == "noise":
        return copies._replace(sinr=np.full(len(copies.sinr), 2.0))
    if case.kind == "spliced":
        others = copies_of(
            replace(scene, payloads=np.roll(scene.payloads, 1, axis=0)), quantised=False
        )
        odd = copies.fragment % 2 == 1
        copies.symbols[odd] = others.symbols[odd]
    return copies
