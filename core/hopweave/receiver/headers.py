"""From detections to header words: each replica alone, and then the failed ones together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.convolutional import HEADER_GENERATORS
from hopweave.phy.crc import crc8
from hopweave.phy.frame import HEADER_BURST_BITS, LEAD_BITS, MAX_REPLICAS, SLOT_HZ
from hopweave.phy.header import with_countdown
from hopweave.phy.header_coding import encode_headers
from hopweave.phy.interleaver import interleaving_order
from hopweave.phy.modulator import BIT_S
from hopweave.phy.sync_word import SYNC_AT, sync_bits
from hopweave.receiver.demodulation import Evidence, local_noise, square_weights, to_llrs
from hopweave.receiver.detection import Detections, sync_signs
from hopweave.receiver.layout import HEADER_S, header_bits, is_valid, layout_of, replica_number
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import SQUARE_MEAN, phasors, power
from hopweave.receiver.trellis import Trellis

MAX_DRIFT_HZ_S = 400.0
CODED_AT = np.delete(np.arange(HEADER_BURST_BITS), SYNC_AT)[LEAD_BITS:]
"""The places of a header burst's 80 coded bits."""
LEAST_FIT_BITS = 30.0
"""There are about 2^26 header words, so chance alone makes one of them fit by 26 bits."""

_PLACES = CODED_AT[np.argsort(interleaving_order(len(CODED_AT)))]
_TRELLIS = Trellis(HEADER_GENERATORS, tail_biting=True)
_ROUNDS = 3
_GUESSES = 8
_SYNC = slice(SYNC_AT.start - 1, SYNC_AT.stop)
_TIMES_S = (np.arange(1, HEADER_BURST_BITS + 1) - (SYNC_AT.start + SYNC_AT.stop) / 2) * BIT_S

_COARSE_HZ = np.arange(-8, 8.1, 0.5)
_COARSE = phasors(-_TIMES_S[:, None] * _COARSE_HZ)
_FINE_HZ, _DRIFTS_HZ_S = (
    grid.ravel()
    for grid in np.meshgrid(np.arange(-3, 3.1), np.linspace(-1, 1, 41) * MAX_DRIFT_HZ_S)
)
_FINE = phasors(-_TIMES_S[:, None] * (_FINE_HZ + _DRIFTS_HZ_S / 2 * _TIMES_S[:, None]))
_FINE_SQUARED = _FINE**2
# Most devices are on the ground, and hardly drift.
_DRIFT_PRIORS = np.log(0.02 + np.exp(-0.5 * (_DRIFTS_HZ_S / 15) ** 2)).astype(np.float32)

# What each countdown changes in a burst, as ±1. The code and the CRC are linear.
_COUNTDOWN_BITS = encode_headers(with_countdown(np.zeros(1, np.uint32), np.arange(MAX_REPLICAS)))
_FLIPS = 1 - 2.0 * (_COUNTDOWN_BITS ^ _COUNTDOWN_BITS[0])[:, CODED_AT]


class Sighting(NamedTuple):
    """One header replica that was detected."""

    start_s: float
    frequency_hz: float
    drift_hz_s: float
    snr_db: float
    llrs: Array
    """float32 (80,): the coded bits in the order sent, without the lead bits and the sync word."""
    word: int | None
    """With its countdown. None if it could not be decoded."""


def read_headers(
    lookback: Lookback, detections: Detections, floor: Array, sync_word: int
) -> list[Sighting]:
    """Decode each detection. Of those that fail, give only the ones that look like a header."""
    bits = np.full(len(floor), HEADER_BURST_BITS)
    symbols = lookback.symbols(detections.starts_s, detections.frequencies_hz, bits)
    symbols /= np.sqrt(floor)[:, None]
    evidence, offsets_hz, drifts_hz_s, signal, likeness = _weigh(symbols, sync_signs(sync_word))
    known = np.zeros(symbols.shape)
    known[:, :LEAD_BITS], known[:, SYNC_AT] = -1, 2.0 * sync_bits(sync_word) - 1
    beliefs, baseline = evidence.demodulate(known)
    words = _decode(evidence, known, beliefs, baseline, sync_word)
    llrs = to_llrs(beliefs[:, CODED_AT])
    return [
        Sighting(
            float(detections.starts_s[row]),
            float(detections.frequencies_hz[row] + offsets_hz[row]),
            float(drifts_hz_s[row]),
            float(10 * np.log10(signal[row])),
            llrs[row].copy(),
            int(words[row]) or None,
        )
        for row in np.flatnonzero((words > 0) | (likeness > 0))
    ]


def _weigh(symbols: Array, signs: Array) -> tuple[Evidence, Array, Array, Array, Array]:
    """Guess frequency, drift and phase: from the sync word, and the squares of the other symbols.

    Also gives the best guess, the signal's power, and the log-likelihood that the burst goes on
    beyond the sync word as it was within it. The noise floor is one.
    """
    rows = np.arange(len(symbols))
    coarse = (symbols[:, _SYNC] * signs) @ _COARSE[_SYNC] / len(signs)
    best = power(coarse).argmax(axis=1)
    symbols = symbols * _COARSE.T[best]
    signal = np.maximum(power(coarse[rows, best]) - 1 / len(signs), 0.05)
    noise = local_noise(symbols, signal, np.ones(len(symbols), np.float32))
    scaled = symbols * (2 * np.sqrt(signal)[:, None] / noise)
    weights = square_weights(signal, noise)
    weights[:, _SYNC] = 0
    plain = (scaled[:, _SYNC] * signs) @ _FINE[_SYNC]
    squared = (weights * symbols**2) @ _FINE_SQUARED
    size = abs(plain) + np.float32(1e-12)
    squared *= (plain.conj() / size) ** 2
    fit = size + squared.real + 2 * squared.imag**2 / (size + 4 * abs(squared)) + _DRIFT_PRIORS

    guesses = np.argpartition(-fit, _GUESSES, axis=1)[:, :_GUESSES]
    chosen = rows[:, None], guesses
    plain, size, squared = plain[chosen], size[chosen], squared[chosen]
    phases = np.angle(plain) + 2 * squared.imag / (size + 4 * abs(squared))
    turned = _FINE.T[guesses] * phasors(-phases / (2 * np.pi))[..., None] * scaled[:, None]
    evidence = Evidence.of(turned.real.transpose(0, 2, 1), _DRIFT_PRIORS[guesses])
    first = fit[chosen].argmax(axis=1)
    guess = guesses[rows, first]
    likeness = squared.real[rows, first] - SQUARE_MEAN / 2 * signal * weights.sum(axis=1)
    likeness += _DRIFT_PRIORS[guess]
    return evidence, _COARSE_HZ[best] + _FINE_HZ[guess], _DRIFTS_HZ_S[guess], signal, likeness


def _decode(
    evidence: Evidence, known: Array, beliefs: Array, baseline: Array, sync_word: int
) -> Array:
    """Go between the code and the demodulator a few times. Zero stands for no word."""
    words, rows = np.zeros(len(known), np.uint32), np.arange(len(known))
    for turn in range(_ROUNDS):
        decoded = _TRELLIS.decode(beliefs[:, _PLACES])
        found = _checked_words(decoded.bits)
        hits = np.flatnonzero(found)
        if len(hits):
            sent = 2.0 * header_bits(found[hits], sync_word) - 1
            fit = evidence.take(hits).demodulate(sent)[1] - baseline[rows[hits]]
            hits = hits[fit > LEAST_FIT_BITS * np.log(2)]
            words[rows[hits]] = found[hits]
        left = np.flatnonzero(words[rows] == 0)
        if turn == _ROUNDS - 1 or not len(left):
            break
        rows, evidence, priors = rows[left], evidence.take(left), known[: len(left)].copy()
        priors[:, _PLACES] = decoded.extrinsic[left]
        beliefs = evidence.demodulate(priors)[0]
    return words


def _checked_words(bits: Array) -> Array:
    fields = np.packbits(bits, axis=1)
    words = np.ascontiguousarray(fields[:, :4]).view(">u4")[:, 0].astype(np.uint32)
    return np.asarray(words * ((crc8(fields) == 0) & is_valid(words)), np.uint32)


def decode_header(llrs: Array, replicas_before: Sequence[int] = (0,)) -> int | None:
    """The word in summed LLRs, (rows, 80), if one fits them far better than chance would.

    Row i is that many replicas earlier than the one whose word is wanted. Rows from several
    receivers of one replica are all 0, or may be added up beforehand.
    """
    before = np.asarray(replicas_before)
    countdowns = np.arange(MAX_REPLICAS - before.max())
    flips = _FLIPS[countdowns[:, None] + before] * _FLIPS[countdowns, None]
    beliefs = np.zeros((len(countdowns), HEADER_BURST_BITS))
    beliefs[:, CODED_AT] = np.tanh((flips * llrs).sum(axis=1) / 2)
    words = _checked_words(_TRELLIS.decode(beliefs[:, _PLACES]).bits)
    for countdown in np.flatnonzero(words):
        word = int(words[countdown])
        if before.any() and replica_number(word) != MAX_REPLICAS - 1 - countdown:
            continue
        sent = 2.0 * encode_headers(words[countdown, None])[0] - 1
        if np.log2(1 + 1e-12 + sent * beliefs[countdown]).sum() > LEAST_FIT_BITS:
            return word
    return None


def combine_replicas(fresh: Sequence[Sighting], older: Sequence[Sighting]) -> list[Sighting]:
    """Decode undecoded replicas together, where they lie as those of one packet would."""
    everything = [*fresh, *older]
    starts_s = np.array([sighting.start_s for sighting in everything])
    frequencies_hz = np.array([sighting.frequency_hz for sighting in everything])
    decoded, used = [], np.zeros(len(everything), bool)
    for row, sighting in enumerate(fresh):
        apart_s = starts_s - sighting.start_s
        steps = np.rint(apart_s / HEADER_S).astype(int)
        # Both grids are multiples of four slots, and odd countdowns lie half a slot up.
        slots = abs((frequencies_hz - sighting.frequency_hz) / SLOT_HZ % 4 - 2)
        off_grid_hz = abs(2 - slots - steps % 2 / 2) * SLOT_HZ
        near = (abs(apart_s - steps * HEADER_S) < 0.4 * BIT_S) & (abs(steps) < MAX_REPLICAS)
        near &= (steps != 0) & (off_grid_hz < 30 + MAX_DRIFT_HZ_S * abs(apart_s)) & ~used
        others = np.flatnonzero(near)[:4].tolist()
        groups = [[row, other] for other in others]
        if 1 < len(others) == len(set(steps[others])) and np.ptp(steps[[row, *others]]) < 4:
            groups.insert(0, [row, *others])
        for group in groups if not used[row] else ():
            members = [everything[member] for member in group]
            if found := _decode_together(members, steps[group].max() - steps[group]):
                decoded.append(found)
                used[group] = True
                break
    return decoded


def _decode_together(members: list[Sighting], before: Array) -> Sighting | None:
    word = decode_header(np.array([member.llrs for member in members]), before.tolist())
    if word is None:
        return None
    layout, numbers = layout_of(word), replica_number(word) - before
    origins_hz = [member.frequency_hz for member in members] - layout.hops_hz[numbers]
    if np.ptp(origins_hz) > 40 + MAX_DRIFT_HZ_S * HEADER_S * before.max():
        return None
    best = int(np.argmax([member.snr_db for member in members]))
    return members[best]._replace(word=int(layout.replica_words[numbers[best]]))
