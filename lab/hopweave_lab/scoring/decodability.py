"""What ideal receivers make of the bursts that were heard, pooled and at one gateway."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.erasures import recoverable
from hopweave.phy.payload import PayloadCode, payload_code
from hopweave_sim.channel.reception import Chunk, SoftChunk
from hopweave_sim.traffic.packets import Packets


@dataclass(frozen=True, kw_only=True)
class Decodability:
    """Masks over packets. Each implies those above it."""

    header_heard: Array
    threshold_reached: Array
    """A header, and ⌈μL⌉ distinct fragments, were heard somewhere."""
    decodable: Array
    """Those fragments give the payload, if they are free of errors."""
    any_gateway: Array
    """One gateway heard a header and fragments that give the payload."""
    nearest: Array
    """The gateway nearest the device did."""
    soft_decodable: Array | None = None
    """Under soft reception, and apart from those above: the ideal soft collector decodes it."""
    soft_any_gateway: Array | None = None
    """One gateway does, with the same decoder."""

    @property
    def ideal(self) -> Array:
        """What the best collector for this kind of reception decodes."""
        return self.decodable if self.soft_decodable is None else self.soft_decodable

    @property
    def alone(self) -> Array:
        """What one gateway does, with the same kind of reception."""
        return self.any_gateway if self.soft_any_gateway is None else self.soft_any_gateway

    def masks(self) -> dict[str, Array]:
        named = ((field.name, getattr(self, field.name)) for field in fields(Decodability))
        return {name: mask for name, mask in named if mask is not None}


CRITERIA = tuple(field.name for field in fields(Decodability) if field.default is not None)


def judge(chunk: Chunk, payloads: Callable[[Packets], list[bytes]] | None = None) -> Decodability:
    """Soft reception is judged only if there is a way to the `payloads`."""
    masks = {name: np.zeros(len(chunk.packets), dtype=bool) for name in CRITERIA}
    nearest = chunk.signals.distance_m.argmin(axis=1)
    for length, coding_rate, replicas, rows in chunk.packets.by_shape():
        code = payload_code(length, coding_rate)
        # Bursts go on the first axis, where NumPy sums fastest.
        bursts = np.arange(replicas + code.fragment_count)[:, None] + chunk.bursts.first[rows]
        heard = chunk.heard.take(bursts, axis=0)
        header = np.asarray(heard[:replicas].any(axis=0))
        part = judge_alike(code, header, heard[replicas:], nearest[rows])
        for name, mask in masks.items():
            mask[rows] = getattr(part, name)
    if payloads and isinstance(chunk, SoftChunk):
        from hopweave_lab.scoring.soft_collector import judge_softly

        masks |= judge_softly(chunk, payloads(chunk.packets))
    return Decodability(**masks)


def judge_alike(code: PayloadCode, header: Array, fragments: Array, nearest: Array) -> Decodability:
    """`header` is bool [packets, gateways], and `fragments` bool [L, packets, gateways]."""
    pooled = np.asarray(fragments.any(axis=2))
    held, held_alone = pooled.sum(axis=0), fragments.sum(axis=0, dtype=np.uint8)
    header_heard = np.asarray(header.any(axis=1))
    reached = header_heard & (held >= code.threshold)
    decodable = reached.copy()
    decodable[reached] = recoverable(code, pooled.T[reached])

    # One gateway holds part of the pool: it fails where the pool does, and ties where it has all.
    hopeful = decodable[:, None] & header & (held_alone >= code.threshold)
    succeeds = hopeful & (held_alone == held[:, None])

    def decode_alone(packet: Array, gateway: Array) -> None:
        succeeds[packet, gateway] = recoverable(code, fragments[:, packet, gateway].T)

    # The nearest gateway settles most packets, which spares decoding them at the others.
    is_nearest = nearest[:, None] == np.arange(header.shape[1])
    decode_alone(*np.nonzero(hopeful & ~succeeds & is_nearest))
    decode_alone(*np.nonzero(hopeful & ~is_nearest & ~succeeds.any(axis=1, keepdims=True)))
    return Decodability(
        header_heard=header_heard,
        threshold_reached=reached,
        decodable=decodable,
        any_gateway=np.asarray(succeeds.any(axis=1)),
        nearest=succeeds[is_nearest],
    )


class Tally:
    """Running totals of decodability."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, decodability: Decodability) -> None:
        self._counts["sent"] += len(decodability.decodable)
        for name, mask in decodability.masks().items():
            self._counts[name] += int(np.count_nonzero(mask))

    def summary(self) -> dict[str, Any]:
        """The part of `summary.json` that needs no network."""
        sections: dict[str, tuple[str, ...]] = {
            "packets": ("sent", "header_heard", "threshold_reached", "decodable"),
            "baselines": ("any_gateway", "nearest"),
        }
        if "soft_decodable" in self._counts:
            sections["packets"] += ("soft_decodable",)
            sections["baselines"] += ("soft_any_gateway",)
        return {
            key: {name: self._counts[name] for name in names} for key, names in sections.items()
        }
