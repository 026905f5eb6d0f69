"""From all the radios' soft values to payloads, and whether to believe them.

Each reading of a fragment gives log-likelihood ratios of its bits. They are added, each weighed by
how likely the reading is to be this packet's at all. The code's verdict on the bits then sharpens
both the readings and those weights, for a few rounds.

The CRC is asked last and seldom, as in `receiver.payloads`. docs/explanation/soft-pooling.md
derives the bound on wrong payloads from the three limits below.
"""

from dataclasses import dataclass, field

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.convolutional import PAYLOAD_GENERATORS, convolve
from hopweave.phy.crc import crc16
from hopweave.phy.frame import FRAGMENT_BITS, LEAD_BITS, TAIL_BITS, CodingRate
from hopweave.phy.payload import PayloadCode, payload_code
from hopweave.phy.whitening import dewhiten
from hopweave.pooling.combining import FOREIGN, NO_BITS, BitCopies, SymbolCopies, align
from hopweave.receiver.demodulation import Evidence
from hopweave.receiver.matched_filter import phasors
from hopweave.receiver.trellis import Trellis
from hopweave.wire.soft import SYMBOLS

MARGIN_BITS = 24
"""A guess must fit the soft values this much better than the best payload would fit noise."""
LEAST_PROBABILITY = 0.9
"""It must be this likely by the convolutional code alone."""
MOST_GUESSES = 3
"""And only so many guesses at one packet are ever put to the CRC."""

_TRELLIS = Trellis(PAYLOAD_GENERATORS, tail_biting=False)
_ROUNDS = 10
_PHASES = 2 * phasors(np.arange(8) / 16).view(np.float32).reshape(-1, 2).T
_SUREST = 0.9995
_SHARE_OF_SUM = 0.2


@dataclass
class Attempts:
    """What has come of decoding one packet, over all the times that it was tried."""

    payload: bytes | None = None
    refused: dict[bytes, int] = field(default_factory=dict)
    """The guesses that only the CRC turned down, each with its remainder."""

    @property
    def is_over(self) -> bool:
        return self.payload is not None or len(self.refused) >= MOST_GUESSES


def decode(
    code: PayloadCode, attempts: list[Attempts], symbols: SymbolCopies, bits: BitCopies = NO_BITS
) -> Array:
    """Try some packets of one code, and note the outcome in their `attempts`.

    Returns a mask of the copies that agree with their decoded packet: symbols, and then bits.
    """
    for copies in (symbols, bits):
        beyond = (copies.packet >= len(attempts)) | (copies.fragment >= code.fragment_count)
        if (beyond | (copies.packet < 0) | (copies.fragment < 0)).any():
            raise ValueError("a copy is of no fragment of these packets")
    aligned = align(symbols, code.fragment_count)
    turned = aligned.sums.view(np.float32).reshape(-1, 2) @ _PHASES
    readings = _Readings(
        code,
        len(attempts),
        np.append(
            aligned.slots, bits.packet.astype(np.int64) * code.fragment_count + bits.fragment
        ),
        Evidence.of(turned.reshape(-1, SYMBOLS, _PHASES.shape[1]), 0.0),
        np.tanh(bits.llrs / 2),
    )
    agrees = np.zeros(len(readings.slots), bool)
    rows = np.flatnonzero([not each.is_over for each in attempts])
    progress = np.zeros(len(rows))
    for _ in range(_ROUNDS if len(rows) else 0):
        ordered = np.zeros((len(rows), 3 * (code.message_bits + TAIL_BITS)))
        ordered[:, code.sources] = readings.total(rows)[:, : len(code.sources)]
        decoded = _TRELLIS.decode(ordered)
        likely = decoded.log_probability > np.log(LEAST_PROBABILITY)
        if likely.any():
            _judge(readings, rows[likely], decoded.bits[likely], attempts, agrees)
        learnt = decoded.extrinsic[:, code.sources]
        before, progress = progress, np.square(learnt).mean(axis=1)
        going = progress > 1.01 * before + 0.004
        going[likely] &= np.array([not attempts[row].is_over for row in rows[likely]], bool)
        if not going.any():
            break
        rows, progress = rows[going], progress[going]
        readings.revise(rows, learnt[going])
    return np.append(agrees[aligned.of_copy], agrees[len(aligned.slots) :])


def compile_kernels() -> None:
    zeros, symbols = np.zeros(1, np.int64), np.ones((1, SYMBOLS), np.complex64)
    symbols[0, ::3] = -1
    copies = SymbolCopies(zeros, zeros, np.ones(1), symbols)
    decode(payload_code(1, CodingRate.CR_2_3), [Attempts()], copies)
    _subtract(zeros, zeros, np.zeros((1, FRAGMENT_BITS)), np.ones(1), np.ones((1, FRAGMENT_BITS)))


class _Readings:
    """Those made of symbols come first. A belief is P(one) - P(zero), and odds their ratio."""

    def __init__(
        self, code: PayloadCode, packets: int, slots: Array, evidence: Evidence, bits: Array
    ) -> None:
        self.code, self.slots, self._packets, self._evidence = code, slots, packets, evidence
        self._chains = len(evidence.signs)
        nothing = np.zeros((self._chains, FRAGMENT_BITS))
        beliefs, self._baseline = evidence.demodulate(_with_leads(nothing))
        self._beliefs = np.concatenate([beliefs[:, LEAD_BITS:], bits])
        self._weights = np.full(len(slots), 1 - FOREIGN)
        self._odds = np.ones((packets * code.fragment_count, FRAGMENT_BITS))
        self._first = self.total(np.arange(packets))
        # Readings that contradict each other are set aside until the code has said something.
        if len(contested := np.flatnonzero(np.bincount(slots)[slots] > 1)):
            self._weigh(contested)

    def total(self, rows: Array) -> Array:
        """These packets' beliefs (rows, fragments * 48), from all their readings."""
        odds = self._odds.reshape(self._packets, -1)
        odds[rows] = 1
        _add(self._of(rows), self.slots, self._beliefs, self._weights, self._odds)
        return np.asarray(1 - 2 / (odds[rows] + 1))

    def revise(self, rows: Array, learnt: Array) -> None:
        """Read each fragment again, knowing what the code and the other readings say of it."""
        self._odds.reshape(self._packets, -1)[rows, : learnt.shape[1]] *= 2 / (1 - learnt) - 1
        self._weigh(self._of(rows))

    def fit(self, rows: Array, sent: Array) -> tuple[Array, Array]:
        """How well guesses fit, in bits, and the readings that agree with them.

        A fragment's likelihood ratio is a fixed mixture of three: by its symbols, by the sum of all
        its readings, and by chance. Each averages one over random bits, and so the mixture does.
        """
        mine, count = self._of(rows), self.code.fragment_count
        places = rows.searchsorted(self.slots[mine] // count) * count + self.slots[mine] % count
        beliefs, fits = self._compare(mine, sent.reshape(-1, FRAGMENT_BITS)[places])
        places, size = places[: len(beliefs)], len(rows) * count
        chains = np.bincount(places, minlength=size)
        by_symbols = np.bincount(places, np.exp(fits[: len(beliefs)]), size) / chains.clip(1)
        by_sum = (1 + sent * self._first[rows]).reshape(size, -1).prod(axis=1)
        ratios = by_sum + (chains > 0) * (1 - _SHARE_OF_SUM) * (by_symbols - by_sum)
        fit_bits = np.log2(FOREIGN + (1 - FOREIGN) * ratios).reshape(-1, count).sum(axis=1)
        return fit_bits, mine[fits > 0]

    def _weigh(self, mine: Array) -> None:
        priors = _subtract(mine, self.slots, self._beliefs, self._weights, self._odds)
        beliefs, fits = self._compare(mine, priors)
        self._beliefs[mine[: len(beliefs)]] = beliefs
        self._weights[mine] = _SUREST / (1 + FOREIGN * np.exp(-fits.clip(-50, 50)))

    def _of(self, rows: Array) -> Array:
        wanted = np.zeros(self._packets, bool)
        wanted[rows] = True
        return np.flatnonzero(wanted[self.slots // self.code.fragment_count])

    def _compare(self, mine: Array, priors: Array) -> tuple[Array, Array]:
        """New beliefs for those made of symbols, and each reading's log-likelihood ratio."""
        chains, plain = np.split(mine, [mine.searchsorted(self._chains)])
        evidence = self._evidence if len(chains) == self._chains else self._evidence.take(chains)
        beliefs, fits = evidence.demodulate(_with_leads(priors[: len(chains)]))
        products = (1 + _SUREST * priors[len(chains) :] * self._beliefs[plain]).prod(axis=1)
        return beliefs[:, LEAD_BITS:], np.append(fits - self._baseline[chains], np.log(products))


def _judge(
    readings: _Readings, rows: Array, guesses: Array, attempts: list[Attempts], agrees: Array
) -> None:
    code = readings.code
    sent = np.zeros((len(rows), code.fragment_count * FRAGMENT_BITS))
    sent[:, : len(code.sources)] = 2.0 * convolve(guesses, PAYLOAD_GENERATORS)[:, code.sources] - 1
    fit_bits, agreeing = readings.fit(rows, sent)
    fitting = fit_bits >= 8 * code.payload_bytes + MARGIN_BITS
    messages = np.packbits(guesses[fitting, : code.message_bits], axis=1)
    remainders, payloads = crc16(messages), dewhiten(messages[:, :-2])
    for place, row in enumerate(rows[fitting].tolist()):
        if remainders[place]:
            attempts[row].refused[messages[place].tobytes()] = int(remainders[place])
        else:
            attempts[row].payload = payloads[place].tobytes()
    won = np.isin(readings.slots[agreeing] // code.fragment_count, rows[fitting][remainders == 0])
    agrees[agreeing[won]] = True


def _with_leads(beliefs: Array) -> Array:
    return np.pad(beliefs, [(0, 0), (LEAD_BITS, 0)], constant_values=-1)


@float_kernel
def _add(readings: Array, slots: Array, beliefs: Array, weights: Array, odds: Array) -> None:
    for reading in readings:
        total = odds[slots[reading]]
        for bit in range(len(total)):
            belief = weights[reading] * beliefs[reading, bit]
            total[bit] = min(max(total[bit] * (1 + belief) / (1 - belief), 1e-100), 1e100)


@float_kernel
def _subtract(readings: Array, slots: Array, beliefs: Array, weights: Array, odds: Array) -> Array:
    """For each reading, the beliefs that the odds hold without it."""
    others = np.empty((len(readings), odds.shape[1]))
    for place, reading in enumerate(readings):
        for bit in range(odds.shape[1]):
            belief = weights[reading] * beliefs[reading, bit]
            one, zero = odds[slots[reading], bit] * (1 - belief), 1 + belief
            others[place, bit] = _SUREST * (one - zero) / (one + zero)
    return others
