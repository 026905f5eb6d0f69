"""Soft reception: what Hopweave's receiver gives for a burst at some Es/N0, without the waveform.

A burst becomes the matched filter's symbols (see `hopweave.receiver.matched_filter`) at a random
phase, in noise of the filter's own colour. The constants are measured on the real receiver by
`hopweave bench-soft model`.

A burst's noise depends on its *key* alone. So it is the same whenever, and by whomever, it is asked
for, and the simulator need not keep it.
"""

from statistics import NormalDist

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.frame import HEADER_BURST_BITS, LEAD_BITS
from hopweave.pooling.combining import sinr_from_power
from hopweave.receiver.headers import CODED_AT
from hopweave.receiver.matched_filter import LEAK
from hopweave.wire.soft import SLOT_GAIN_DB
from hopweave_sim.channel.link import LinkBudget, from_db
from hopweave_sim.channel.reception import Chunk, SoftChunk
from hopweave_sim.seeding import Stream, generator

LOSS_DB = 0.3
"""What the receiver loses to its errors of time and frequency."""
DETECTED_DB, DETECTED_SPREAD_DB = -2.6, 1.2
"""Half of the replicas are detected at this Es/N0. The spread is the deviation about it."""
DECODED_DB, DECODED_SPREAD_DB = 0.1, 1.0
LOCKED_DB = -7.0
"""A replica this strong gives an ordered packet's time and frequency."""
FOUND_DB = 3.0
"""Without such a replica, it takes a fragment this strong."""

_GAIN = float(from_db(-LOSS_DB))
_CLEANEST = 4000
_DRAWS = 1 << 12
_GAUSSIAN = np.array([NormalDist().inv_cdf((n + 0.5) / _DRAWS) for n in range(_DRAWS)], np.float32)
# Two taps whose product is LEAK, for noise of power one.
_MAIN_TAP = float(np.sqrt((1 + np.sqrt(1 - 4 * LEAK**2)) / 4))
_SIDE_TAP = LEAK / 2 / _MAIN_TAP
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def threshold_sinr(link: LinkBudget, is_header: Array) -> Array:
    """The Es/N0 of a burst that the threshold model just hears. That keeps its units of load."""
    return from_db(link.thresholds.noise_db(is_header) + SLOT_GAIN_DB)


def field_margin(fading: Array, interference: Array, noise: Array, link: LinkBudget) -> Array:
    """By what factor bursts clear their threshold in the paper's field, or fall short of it.

    `interference` and `noise` are the two terms of `field.fading_needed`. A threshold x times as
    high would need `interference * x^(2/α) + noise * x`, and the margin is the x for `fading`.
    """
    power = link.path_loss_exponent / 2
    root = fading / np.maximum(interference, 1e-9)
    if link.noise:
        root = np.minimum(root, (fading / np.maximum(noise, 1e-9)) ** (1 / power))
        for _ in range(4):
            slope = noise * root ** (power - 1)
            root -= ((interference + slope) * root - fading) / (interference + power * slope + 1e-9)
    return np.asarray(np.clip(root, 0, 1e6) ** power)


def soften(chunk: Chunk, link: LinkBudget, seed: int, *, in_field: bool) -> SoftChunk:
    signals, is_header = chunk.signals, chunk.bursts.is_header[:, None]
    if in_field:
        mean_mw = signals.mean_mw[chunk.bursts.packet]
        noise = from_db(link.sensitivity_dbm(is_header)) / mean_mw * link.noise
        interference = np.maximum(chunk.needed_mw / mean_mw - noise, 0)
        margin = field_margin(signals.power_mw / mean_mw, interference, noise, link)
    else:
        margin = signals.power_mw / np.maximum(chunk.needed_mw, 1e-30, dtype=float)
    sinr = np.minimum(margin * threshold_sinr(link, is_header), _CLEANEST).astype(np.float32)
    rng = generator(seed, Stream.SOFT_NOISE, chunk.packets.index)
    keys = rng.integers(2**64, size=sinr.shape, dtype=np.uint64)
    return SoftChunk(signals, chunk.needed_mw, sinr, keys)


def replica_fates(sinr: Array, keys: Array) -> tuple[Array, Array]:
    """Masks of the replicas that are decoded, and of the others that are detected."""
    luck_db = _GAUSSIAN[keys >> np.uint64(52)]
    decoded = sinr > from_db(DECODED_DB + DECODED_SPREAD_DB * luck_db)
    return decoded, ~decoded & (sinr > from_db(DETECTED_DB + DETECTED_SPREAD_DB * luck_db))


def is_locked(replica_sinr: Array, fragment_sinr: Array) -> Array:
    """Whether a radio finds a packet where it is told to look. Bursts are on the last axis."""
    by_header = replica_sinr.max(axis=-1) > from_db(LOCKED_DB)
    return np.asarray(by_header | (fragment_sinr.max(axis=-1) > from_db(FOUND_DB)))


def symbols_of(bits: Array, counts: Array, sinr: Array, keys: Array, *, turn: bool = True) -> Array:
    """Bursts' bits (..., n), lead bits included, to complex64 (..., n). The rest broadcasts.

    Symbols are zero after the first `counts`. Without `turn`, the phase is known and is zero.
    """
    shape = np.broadcast_shapes(bits.shape[:-1], sinr.shape, keys.shape)
    out = np.zeros((*shape, bits.shape[-1]), np.complex64)
    _receive(
        np.array(np.broadcast_to(bits, out.shape), np.uint8, order="C").reshape(-1, out.shape[-1]),
        np.minimum(np.broadcast_to(counts, shape), out.shape[-1]).astype(np.int64).ravel(),
        np.sqrt(_GAIN * np.broadcast_to(np.minimum(sinr, 1e3), shape)).astype(np.float32).ravel(),
        np.array(np.broadcast_to(keys, shape), np.uint64).ravel(),
        turn,
        _GAUSSIAN,
        out.reshape(-1, out.shape[-1]),
    )
    return out


def read_fragments(bits: Array, counts: Array, sinr: Array, keys: Array) -> tuple[Array, Array]:
    """One packet's fragments at one radio are on the last axis but one of `bits`.

    Returns their symbols, and the Es/N0 that the radio makes of each.
    """
    symbols = symbols_of(bits, counts, sinr, keys)
    return symbols, sinr_from_power(symbols, np.broadcast_to(counts, symbols.shape[:-1]))


def hard_bits(bits: Array, counts: Array, sinr: Array, keys: Array) -> Array:
    """The bits (bursts, n) that a radio decides on, where a burst shows its own phase."""
    negative = symbols_of(bits, counts, sinr, keys, turn=False).real < 0
    decided = np.zeros_like(bits)
    decided[:, LEAD_BITS:] = (negative[:, 1:] == negative[:, :-1])[:, LEAD_BITS - 1 :]
    return np.asarray(decided * (np.arange(bits.shape[1]) < counts[:, None]), np.uint8)


def replica_llrs(bits: Array, sinr: Array, keys: Array) -> Array:
    """Header bursts (replicas, 114) to their 80 LLRs. The sync word gives the phase."""
    symbols = symbols_of(bits, np.array(HEADER_BURST_BITS), sinr, keys, turn=False)
    signs = np.tanh(2 * np.sqrt(_GAIN * sinr)[:, None] * symbols.real)
    return np.asarray(2 * np.arctanh(0.9999 * signs[:, CODED_AT] * signs[:, CODED_AT - 1]))


@float_kernel
def _draw(state: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@float_kernel
def _receive(
    bits: Array, counts: Array, amplitudes: Array, keys: Array, turn: bool, table: Array, out: Array
) -> None:
    signs = np.zeros(bits.shape[1] + 2, np.float32)
    white = np.empty(bits.shape[1] + 1, np.complex64)
    for row in range(len(bits)):
        state, count, sign = _draw(keys[row]), counts[row], 1
        angle = (state >> np.uint64(40)) * (2 * np.pi / 2**24) * turn
        phase = np.complex64(complex(np.cos(angle), np.sin(angle)))
        for k in range(count + 1):
            state += _GOLDEN
            drawn = _draw(state)
            white[k] = complex(table[drawn >> np.uint64(52)], table[drawn & np.uint64(_DRAWS - 1)])
            sign *= 1 if k == count or bits[row, k] else -1
            signs[k + 1] = sign * amplitudes[row] * (k < count)
        for k in range(count):
            signal = complex(signs[k + 1], LEAK * (signs[k + 2] - signs[k]))
            out[row, k] = phase * (signal + _MAIN_TAP * white[k] + 1j * _SIDE_TAP * white[k + 1])
