"""The ideal soft collector: it has every radio's soft values at once, and knows whose they are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments, frame
from hopweave.phy.data_rates import DataRate
from hopweave.phy.header import with_countdown
from hopweave.phy.header_coding import encode_headers
from hopweave.phy.payload import PayloadCode, encode_payloads, payload_code
from hopweave.pooling.combining import SymbolCopies, information_bits
from hopweave.pooling.decoding import Attempts, decode
from hopweave.receiver.headers import decode_header
from hopweave.wire.soft import LEAST_SINR, SoftValues
from hopweave_sim.channel import soft
from hopweave_sim.channel.reception import SoftChunk
from hopweave_sim.traffic.packets import draw_hops

_BATCH_FRAGMENTS = 1200
_MOST_RADIOS = 16


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Packets of one shape, at some radios."""

    code: PayloadCode
    words: Array
    payloads: Array
    """uint8 (packets, bytes)."""
    keys: Array
    """uint64 (packets, radios, bursts), with the replicas first. They decide each burst's noise."""
    sinr: Array
    """Es/N0, of the same shape."""

    @classmethod
    def draw(cls, rng: np.random.Generator, rate: DataRate, length: int, sinr: Array) -> Self:
        return cls(
            code=payload_code(length, rate.coding_rate),
            words=draw_hops(rng, rate, np.full(len(sinr), length))[0],
            payloads=rng.integers(256, size=(len(sinr), length), dtype=np.uint8),
            keys=rng.integers(2**64, size=sinr.shape, dtype=np.uint64),
            sinr=sinr,
        )

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, rows: Array | slice) -> Self:
        names = "words", "payloads", "keys", "sinr"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def at(self, radios: Array) -> Self:
        """Keep for each packet the radios (packets, n)."""
        rows = np.arange(len(self))[:, None]
        return replace(self, keys=self.keys[rows, radios], sinr=self.sinr[rows, radios])

    @property
    def replicas(self) -> int:
        return int(self.sinr.shape[2] - self.code.fragment_count)

    @property
    def fragment_bits(self) -> Array:
        return np.asarray(np.bitwise_count(self.code.masks), np.int64)

    @property
    def information(self) -> Array:
        """What all the radios have of each payload, over the least that could give it."""
        bits = information_bits(self.sinr[..., self.replicas :].sum(axis=1)) @ self.fragment_bits
        return np.asarray(bits / self.code.message_bits)


def header_found(scene: Scene) -> Array:
    sinr, keys = scene.sinr[..., : scene.replicas], scene.keys[..., : scene.replicas]
    decoded, detected = soft.replica_fates(sinr, keys)
    found = np.asarray(decoded.any(axis=(1, 2)))
    for row in np.flatnonzero(~found & (detected.sum(axis=(1, 2)) > 1)).tolist():
        countdowns = scene.replicas - 1 - np.nonzero(detected[row])[1]
        words = with_countdown(scene.words[row, None], countdowns)
        llrs = soft.replica_llrs(
            encode_headers(words), sinr[row][detected[row]], keys[row][detected[row]]
        )
        word = decode_header(llrs, (countdowns - countdowns.min()).tolist())
        found[row] = word == words[countdowns.argmin()]
    return found


def copies_of(scene: Scene, *, quantised: bool) -> SymbolCopies:
    """What the radios that find each packet give. Quantised, it is what gateways would send."""
    code, replicas = scene.code, scene.replicas
    sinr, keys = scene.sinr[..., replicas:], scene.keys[..., replicas:]
    packet, radio = np.nonzero(soft.is_locked(scene.sinr[..., :replicas], sinr))
    bits = fragments.to_bits(encode_payloads(scene.payloads, code.coding_rate))
    symbols, levels = soft.read_fragments(
        np.pad(bits, [(0, 0), (0, 0), (frame.LEAD_BITS, 0)])[packet],
        frame.LEAD_BITS + scene.fragment_bits,
        sinr[packet, radio],
        keys[packet, radio],
    )
    rows, fragment = np.nonzero(levels >= LEAST_SINR * quantised)
    copies = SymbolCopies(packet[rows], fragment, levels[rows, fragment], symbols[rows, fragment])
    if not quantised:
        return copies
    sent = SoftValues.of_symbols(*copies)
    return copies._replace(sinr=sent.sinr, symbols=sent.unpack_symbols())


def payload_found(scene: Scene, *, quantised: bool = False) -> Array:
    found, hopeful = np.zeros(len(scene), bool), np.flatnonzero(scene.information >= 1)
    step = _BATCH_FRAGMENTS // scene.code.fragment_count
    for first in range(0, len(hopeful), step):
        some = scene[rows := hopeful[first : first + step]]
        attempts = [Attempts() for _ in rows]
        decode(scene.code, attempts, copies_of(some, quantised=quantised))
        pairs = zip(attempts, some.payloads, strict=True)
        found[rows] = [tried.payload == sent.tobytes() for tried, sent in pairs]
    return found


def packet_found(scene: Scene, *, quantised: bool = False) -> Array:
    found = header_found(scene)
    found[found] = payload_found(scene[found], quantised=quantised)
    return found


def judge_softly(chunk: SoftChunk, payloads: list[bytes]) -> dict[str, Array]:
    """The masks `soft_decodable` and `soft_any_gateway`."""
    pooled, alone = np.zeros((2, len(chunk.packets)), bool)
    for length, coding_rate, replicas, rows in chunk.packets.by_shape():
        code = payload_code(length, coding_rate)
        bursts = chunk.bursts.first[rows, None] + np.arange(replicas + code.fragment_count)
        joined = np.frombuffer(b"".join(payloads[row] for row in rows.tolist()), np.uint8)
        scene = Scene(
            code=code,
            words=chunk.packets.word[rows],
            payloads=joined.reshape(-1, length),
            keys=chunk.keys[bursts].swapaxes(1, 2),
            sinr=chunk.sinr[bursts].swapaxes(1, 2),
        )
        ranked = np.argsort(-information_bits(scene.sinr).sum(axis=2), axis=1)[:, :_MOST_RADIOS]
        scene, found = scene.at(ranked), np.zeros(len(rows), bool)
        for place in range(ranked.shape[1]):
            one = scene[~found].at(np.array([[place]]))
            if not (one.information >= 1).any():
                break
            found[~found] = packet_found(one)
        alone[rows] = found
        found[~found] = packet_found(scene[~found])
        pooled[rows] = found
    return {"soft_decodable": pooled, "soft_any_gateway": alone}
