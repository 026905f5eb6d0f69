"""From soft bits to a payload, and whether to believe it.

The CRC has 16 bits, and would pass one wrong guess in 65,536. So it is asked last, and seldom:

1. The guess must *fit*. Its fit is log2 of how much likelier the soft bits are if it was sent than
   if random bits were. Over random bits, 2^fit averages one, whatever the soft bits are. So among
   the 2^(8 * length) payloads, the chance that any fits noise or a foreign signal by 8 * length +
   MARGIN_BITS is at most 2^-MARGIN_BITS, however many of them are tried.
2. The guess must be *likely*, by the convolutional code alone. A packet that is just too weak has
   many near misses that fit, and none of them is likely.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments
from hopweave.phy.convolutional import PAYLOAD_GENERATORS, convolve
from hopweave.phy.crc import crc16
from hopweave.phy.frame import FRAGMENT_BITS, LEAD_BITS, TAIL_BITS
from hopweave.phy.payload import PayloadCode, encode_payloads
from hopweave.phy.whitening import dewhiten
from hopweave.receiver.demodulation import Evidence, to_llrs
from hopweave.receiver.layout import layout_of
from hopweave.receiver.trellis import Decoded, Trellis

MARGIN_BITS = 20
LEAST_PROBABILITY = 1 / 8

_TRELLIS = Trellis(PAYLOAD_GENERATORS, tail_biting=False)
_ROUNDS = 12


class Verdict(NamedTuple):
    payload: bytes | None
    margin_bits: float
    """By how much the payload fits better than the best of all payloads would fit noise."""
    misses: int
    """The guesses that fitted and were likely, and that only the CRC turned down. Each was a chance
    of at most 2^-16 of a wrong payload."""


def decode_payload(word: int, llrs: Array, least_probability: float = LEAST_PROBABILITY) -> Verdict:
    """Decode and verify from LLRs (fragments, 48): one receiver's, or the sum of several.

    A bit of which nothing is known has zero. The LLRs must be calibrated to within a factor of
    about two. A higher `least_probability` gives fewer misses, and loses the weakest packets.
    """
    code = layout_of(word).code
    if llrs.shape != (code.fragment_count, FRAGMENT_BITS):
        raise ValueError(f"expected LLRs of shape ({code.fragment_count}, {FRAGMENT_BITS})")
    beliefs = np.tanh(np.clip(llrs.astype(float), -16, 16) / 2)

    def fit(sent: Array) -> float:
        return float(np.log1p(sent * beliefs).sum())

    return _judge(code, _run_code(code, beliefs), fit, set(), least_probability)


def fragment_llrs(code: PayloadCode, evidence: Evidence) -> Array:
    """float32 (fragments, 48), from the first fragment, with nothing taken from the code."""
    beliefs = evidence.demodulate(_with_leads(np.zeros((len(evidence.signs), FRAGMENT_BITS))))[0]
    return to_llrs(beliefs[:, LEAD_BITS:] * fragments.to_bits(code.masks[: len(beliefs)]))


def decode_evidence(code: PayloadCode, evidence: Evidence, refused: set[bytes]) -> Verdict:
    """Decode and verify from a receiver's own symbols, going between code and demodulator.

    The modulation has memory, so the two make a serial turbo code, which is worth over a decibel.
    Guesses that the CRC turns down are added to `refused`, and are never judged again.
    """
    priors = np.zeros((code.fragment_count, FRAGMENT_BITS))
    beliefs, baseline = evidence.demodulate(_with_leads(priors))

    def fit(sent: Array) -> float:
        return float((evidence.demodulate(_with_leads(sent))[1] - baseline).sum())

    misses, progress = 0, 0.0
    for _ in range(_ROUNDS):
        decoded = _run_code(code, beliefs[:, LEAD_BITS:])
        verdict = _judge(code, decoded, fit, refused, LEAST_PROBABILITY)
        misses += verdict.misses
        learnt = decoded.extrinsic[0, code.sources]
        before, progress = progress, float(learnt @ learnt) / len(learnt)
        if verdict.payload is not None or progress < 1.01 * before + 0.002:
            break
        priors.ravel()[: len(learnt)] = learnt
        beliefs = evidence.demodulate(_with_leads(priors))[0]
    return verdict._replace(misses=misses)


def air_bits(code: PayloadCode, payload: bytes) -> Array:
    """uint8 (fragments, 48), with zeros after the end of the last."""
    coded = encode_payloads(np.frombuffer(payload, np.uint8)[None], code.coding_rate)
    return fragments.to_bits(coded[0])


def _with_leads(beliefs: Array) -> Array:
    return np.hstack([np.full((len(beliefs), LEAD_BITS), -1.0), beliefs])


def _run_code(code: PayloadCode, beliefs: Array) -> Decoded:
    ordered = np.zeros((1, 3 * (code.message_bits + TAIL_BITS)))
    ordered[0, code.sources] = beliefs.ravel()[: len(code.sources)]
    return _TRELLIS.decode(ordered)


def _judge(
    code: PayloadCode,
    decoded: Decoded,
    fit: Callable[[Array], float],
    refused: set[bytes],
    least_probability: float,
) -> Verdict:
    message = np.packbits(decoded.bits[:, : code.message_bits], axis=1)
    likely = decoded.log_probability[0] > np.log(least_probability)
    if not likely or message.tobytes() in refused:
        return Verdict(None, 0.0, 0)
    sent = np.zeros((code.fragment_count, FRAGMENT_BITS))
    coded = convolve(decoded.bits, PAYLOAD_GENERATORS)[0, code.sources]
    sent.ravel()[: len(coded)] = 2.0 * coded - 1
    margin_bits = fit(sent) / np.log(2) - 8 * code.payload_bytes
    if not margin_bits >= MARGIN_BITS:
        return Verdict(None, margin_bits, 0)
    if crc16(message)[0]:
        refused.add(message.tobytes())
        return Verdict(None, margin_bits, 1)
    return Verdict(dewhiten(message[:, :-2]).tobytes(), margin_bits, 0)
