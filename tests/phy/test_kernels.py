"""Each compiled kernel of the air format against a plain version, on seeded random input."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from hopweave.phy import erasures, fragments
from hopweave.phy.convolutional import HEADER_GENERATORS, PAYLOAD_GENERATORS
from hopweave.phy.copies import FragmentCopies, trial_sets
from hopweave.phy.crc import crc8, crc16
from hopweave.phy.frame import CodingRate
from hopweave.phy.header import header_words
from hopweave.phy.header_coding import decode_headers, encode_headers
from hopweave.phy.hopping import fragment_slots
from hopweave.phy.interleaver import interleaving_order
from hopweave.phy.payload import encode_payloads, payload_code
from hopweave.phy.viterbi import decode_soft
from hopweave.phy.whitening import dewhiten
from tests.phy import plain


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def noisy(rng, bits, deviation):
    return (
        (40 * (2.0 * bits - 1 + rng.normal(0, deviation, bits.shape)))
        .clip(-127, 127)
        .astype(np.int8)
    )


def test_crcs_match_bitwise_division(rng):
    data = rng.integers(256, size=(30, 9), dtype=np.uint8)
    assert crc8(data).tolist() == [plain.crc(row, 0x2F, 8) for row in data]
    assert crc16(data).tolist() == [plain.crc(row, 0x755B, 16) for row in data]


@pytest.mark.parametrize(
    ("width", "step", "generator"),
    [
        (80, 8, (6, 6, (33, 45, 48, 51, 54, 57))),
        (3224, 52, (6, 56, (33, 45, 48, 51, 54, 57))),
        (792, 8, (7, 6, (65, 68, 71, 72))),
        (1480, 8, (8, 6, (142, 149))),
        (3224, 8, (9, 6, (264,))),
    ],
)
def test_hops_match_the_shift_register(rng, width, step, generator):
    count = width // step
    for hop_id in rng.integers(384, size=10).tolist():
        word = header_words(
            payload_bytes=255, coding_rate=3, width_slots=width, grid_step=step, hop_id=hop_id
        )
        positions = plain.hop_positions(count, *generator, hop_id, 133)[4:]
        signed = [p if p < count // 2 else p - count for p in positions]
        expected = [-(m * step + 3 + (step if count % 2 else step // 2)) for m in signed]
        assert fragment_slots(word, 3, np.arange(129)).tolist() == expected


def test_header_decoder_finds_the_best_tail_biting_path(rng):
    words = header_words(
        payload_bytes=rng.integers(1, 256, 12),
        coding_rate=1,
        width_slots=688,
        grid_step=8,
        hop_id=rng.integers(512, size=12),
    )
    soft = noisy(rng, encode_headers(words), 0.65)
    assert ((soft > 0) != encode_headers(words)).any(axis=1).all()
    decoded, valid = decode_headers(soft)
    for burst, word in zip(soft, decoded, strict=True):
        coded = np.empty(80, int)
        coded[interleaving_order(80)] = [*burst[2:42], *burst[74:]]
        _, inputs = max(
            plain.viterbi(coded.reshape(40, 2), HEADER_GENERATORS, s, s) for s in range(16)
        )
        assert word == plain.as_integer(np.array(inputs[:32]))
    assert valid.sum() >= 10
    assert (decoded[valid] == words[valid]).all()


@pytest.mark.parametrize("rate", CodingRate)
def test_viterbi_finds_the_best_path_even_where_it_is_not_the_one_sent(rng, rate):
    code = payload_code(6, rate)
    sent = rng.integers(256, size=(140, 6), dtype=np.uint8)
    soft = noisy(rng, fragments.to_bits(encode_payloads(sent, rate)), 0.5 + 0.25 * rate)
    payloads, checked = decode_soft(code, soft)
    assert 0 < checked.sum() < len(sent)
    assert (payloads[checked] == sent[checked]).all()
    for row in (0, 1, 127, 128, 139, *np.flatnonzero(~checked)[:2]):
        received = np.zeros(3 * (code.message_bits + 6), int)
        received[code.sources] = soft[row].ravel()[: len(code.sources)]
        _, inputs = plain.viterbi(received.reshape(-1, 3), PAYLOAD_GENERATORS, 0, 0)
        assert (payloads[row] == dewhiten(np.packbits(inputs[:48])[None])).all()


def test_viterbi_scores_survive_wrapping_around(rng):
    sent = rng.integers(256, size=(3, 255), dtype=np.uint8)
    soft = (254 * fragments.to_bits(encode_payloads(sent, 3)).astype(int) - 127).astype(np.int8)
    payloads, checked = decode_soft(payload_code(255, 3), soft)
    assert checked.all() and (payloads == sent).all()


@pytest.mark.parametrize("rate", CodingRate)
def test_erasure_solver_matches_dense_elimination(rng, rate):
    code, seen = payload_code(12, rate), Counter()
    sent = rng.integers(256, size=(120, 12), dtype=np.uint8)
    values = encode_payloads(sent, rate)
    values[::3, 1] ^= np.uint64(1 << 40)
    share = rng.uniform(0.85, 1.4, (120, 1, 1)) * code.message_bits / len(code.sources)
    known = fragments.from_bits(rng.random((*values.shape, 48)) < share) & code.masks
    found = erasures.solve(code, values, known)
    for row in range(len(sent)):
        fitting = plain.count_payloads(code, values[row], known[row])
        seen[fitting] += 1
        if fitting == 1 and found.spare_checks[row] >= 16:
            assert found.status[row] == erasures.SOLVED
            again = encode_payloads(found.payloads[row : row + 1], rate)[0]
            assert not ((again ^ values[row]) & known[row]).any()
            assert found.free_bits[row] == plain.free_bits(code, known[row])
        else:
            assert found.status[row] != erasures.SOLVED
            assert not fitting or found.status[row] == erasures.UNDERDETERMINED
    assert min(seen[0], seen[1], seen[2]) > 0


def test_checks_on_the_weakest_fragment_match_dense_elimination(rng):
    code = payload_code(30, CodingRate.CR_2_3)
    known = np.where(rng.random((8, code.fragment_count)) < 0.8, code.masks, np.uint64(0))
    expected = [
        min(
            int(mask).bit_count()
            + 16
            - plain.free_bits(code, np.where(np.arange(len(row)) == f, 0, row))
            for f, mask in enumerate(row)
            if mask
        )
        for row in known
    ]
    assert erasures.checks_on_weakest_fragment(code, known).tolist() == expected


def test_trial_sets_match_a_plain_enumeration(rng):
    code = payload_code(58, CodingRate.CR_1_3)
    for held in (11, 12, 13, 17):
        numbers = rng.permutation(30)[:held]
        numbers = np.append(numbers, numbers[:3])
        bits = rng.integers(2**48, size=len(numbers), dtype=np.uint64)
        gateways = rng.integers(4, size=len(numbers), dtype=np.uint64)
        # The rivals come from gateways that heard nothing else.
        gateways[:held], gateways[held:] = gateways[:held] // 2, [7, 8, 9]
        copies = FragmentCopies(np.zeros_like(numbers), numbers, bits, gateways)
        _, values, known = trial_sets(copies, 1, code.masks, code.threshold)

        weight = Counter(gateways.tolist())
        pairs = list(zip(numbers.tolist(), bits.tolist(), strict=True))
        base, trust = (
            dict(pairs[:held]),
            {n: weight[g] for n, g in zip(numbers[:held], gateways, strict=False)},
        )
        doubted = sorted(base, key=lambda n: (trust[n], -n))
        dropped = [(), *combinations(doubted, 1), *combinations(doubted[:6], 2)]
        dropped += [doubted[:count] for count in range(3, held)]
        expected = [
            {n: b for n, b in base.items() if n not in out}
            for out in dropped
            if held - len(out) >= 11
        ]
        expected += [base | dict([rival]) for rival in pairs[held:]]
        tried = [
            {int(n): int(v[n]) for n in np.flatnonzero(k)}
            for v, k in zip(values, known, strict=True)
        ]
        assert sorted(sorted(t.items()) for t in tried) == sorted(
            sorted(e.items()) for e in expected
        )
