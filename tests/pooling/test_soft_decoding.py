from dataclasses import replace

import numpy as np
import pytest

from hopweave.phy import fragments
from hopweave.phy.data_rates import data_rate
from hopweave.phy.frame import HEADER_US, SLOT_HZ
from hopweave.phy.header import with_countdown
from hopweave.phy.header_coding import encode_headers
from hopweave.phy.hopping import header_slots
from hopweave.phy.payload import encode_payloads
from hopweave.pooling import decoding
from hopweave.pooling.combining import NO_SYMBOLS, BitCopies, align
from hopweave.pooling.decoding import Attempts, decode
from hopweave.pooling.gathering import Gathering, decode_gathered
from hopweave.pooling.replicas import Detected, pool_headers
from hopweave.receiver.headers import CODED_AT
from hopweave.wire.soft import SoftValues
from hopweave_lab.scoring.soft_collector import Scene, copies_of, payload_found
from hopweave_lab.studies.soft.forms import found_by_llrs
from hopweave_lab.studies.soft.wrong_payloads import count_wrong_payloads
from tests.support.packets import sample

PACKETS, FRAGMENTS = 40, 17


def scene_at(*levels_db, packets=PACKETS):
    """30 bytes at DR8. Every gateway hears the header."""
    sinr = np.ones((packets, len(levels_db), 3 + FRAGMENTS))
    sinr[..., 3:] = 10 ** (np.array(levels_db)[:, None] / 10)
    return Scene.draw(np.random.default_rng(1), data_rate("DR8"), 30, sinr)


def strangers(scene):
    return replace(scene, payloads=np.roll(scene.payloads, 1, axis=0), keys=~scene.keys)


def joined(*parts):
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def some(copies, rows):
    return type(copies)(*(column[rows] for column in copies))


def decoded(scene, *copies):
    attempts = [Attempts() for _ in range(len(scene))]
    agrees = decode(scene.code, attempts, *copies)
    for tried, sent in zip(attempts, scene.payloads, strict=True):
        assert tried.payload in (None, sent.tobytes())
    return np.mean([tried.payload is not None for tried in attempts]), agrees


def llrs_of(scene, size, rng):
    signs = 2.0 * fragments.to_bits(encode_payloads(scene.payloads, scene.code.coding_rate)) - 1
    llrs = size * signs + np.sqrt(2 * size) * rng.standard_normal(signs.shape)
    return BitCopies(*np.indices(signs.shape[:2]).reshape(2, -1), llrs.reshape(-1, 48))


def test_four_gateways_decode_what_one_cannot_and_aligned_phases_what_llrs_cannot():
    scene = scene_at(*[-5.5] * 4)
    assert payload_found(scene, quantised=True).mean() > 0.9
    assert found_by_llrs(scene).mean() < 0.2
    assert not payload_found(scene_at(-5.5)).any()


def test_aligning_is_the_sum_of_the_copies_each_turned_to_the_strongest():
    copies = copies_of(scene_at(12, 9, 6, packets=1), quantised=False)
    readings = align(copies, FRAGMENTS)
    assert readings.slots.tolist() == list(range(FRAGMENTS))
    for fragment in range(FRAGMENTS - 1):
        own = some(copies, copies.fragment == fragment)
        total, *others = (np.sqrt(own.sinr)[:, None] * own.symbols)[np.argsort(-own.sinr)]
        for other in others:
            total = total + other * np.exp(1j * np.angle(np.vdot(other, total)))
        assert np.linalg.norm(readings.sums[fragment] - total) < 0.01 * np.linalg.norm(total)


def test_a_loud_foreign_copy_of_every_fourth_fragment_does_no_harm():
    scene = scene_at(-2, -2)
    own, foreign = (copies_of(s, quantised=False) for s in (scene, strangers(scene_at(15))))
    foreign = some(foreign, foreign.fragment % 4 == 1)
    success, agrees = decoded(scene, joined(own, foreign))
    assert decoded(scene, own)[0] == 1 and success >= 0.95
    assert agrees[: len(own.sinr)].mean() > 0.85 and agrees[len(own.sinr) :].mean() < 0.01


def test_a_gateway_that_has_only_interference_does_no_harm_even_if_it_claims_a_signal():
    scene = scene_at(-3, -3)
    own, noise = (
        copies_of(scene, quantised=False),
        copies_of(strangers(scene_at(-50)), quantised=False),
    )
    noise = noise._replace(sinr=np.full(len(noise.sinr), 0.3))
    assert decoded(scene, joined(own, noise))[0] >= decoded(scene, own)[0] - 0.05 > 0.85


def test_llrs_add_up_and_a_sure_foreign_copy_among_them_does_no_harm():
    scene, rng = scene_at(0), np.random.default_rng(0)
    weak = [llrs_of(scene, 0.9, rng) for _ in range(3)]
    foreign = llrs_of(strangers(scene), 20, rng)
    assert decoded(scene, NO_SYMBOLS, weak[0])[0] == 0
    assert decoded(scene, NO_SYMBOLS, joined(*weak))[0] >= 0.95
    assert decoded(scene, NO_SYMBOLS, joined(*weak, some(foreign, foreign.fragment == 5)))[0] >= 0.9


def test_nothing_wrong_is_delivered_and_noise_never_gets_as_far_as_the_crc():
    rows = {row["case"]: row for row in count_wrong_payloads(2000, seed=1)}
    assert rows["all"]["undecodable"] >= 2000 and rows["all"]["wrong"] == 0
    assert rows["noise, taken for a signal"]["refused"] == 0 < rows["all"]["refused"]


def test_without_the_tests_of_fit_and_likelihood_noise_does_reach_the_crc(monkeypatch):
    monkeypatch.setattr(decoding, "MARGIN_BITS", -10_000)
    monkeypatch.setattr(decoding, "LEAST_PROBABILITY", 1e-300)
    rows = {row["case"]: row for row in count_wrong_payloads(10, seed=1)}
    assert rows["noise, taken for a signal"]["refused"] > 100


def test_a_packet_whose_guesses_are_spent_is_not_tried_again():
    scene = scene_at(5, packets=2)
    attempts = [Attempts(refused={bytes([n]): 1 for n in range(count)}) for count in (2, 3)]
    decode(scene.code, attempts, copies_of(scene, quantised=False))
    assert [tried.payload for tried in attempts] == [scene.payloads[0].tobytes(), None]


def test_values_that_come_twice_count_once():
    scene = scene_at(-3.5, -3.5, packets=1)
    values, gathering = (
        SoftValues.of_symbols(*copies_of(scene, quantised=False)),
        Gathering(int(scene.words[0])),
    )
    assert gathering.add(7, values[:FRAGMENTS]) == FRAGMENTS
    assert gathering.add(7, values[:FRAGMENTS]) == 0 and decode_gathered([gathering]) == [None]
    gathering.add(9, values[FRAGMENTS:])
    (found,) = decode_gathered([gathering])
    assert found.payload == scene.payloads[0].tobytes() and set(found.radios.tolist()) == {7, 9}


@pytest.mark.parametrize("countdowns", [(1, 1, 1), (2, 1, 0), (2, 2, 0)])
def test_a_header_is_pooled_from_replicas_that_each_hold_a_third_of_it(countdowns):
    countdowns = np.array(countdowns)
    words = with_countdown(np.full(3, sample(3).air.word, np.uint32), countdowns)
    llrs = (6.0 * encode_headers(words)[:, CODED_AT] - 3) * (
        np.arange(80) % 3 == np.arange(3)[:, None]
    )
    start_us = 10**15 - (countdowns + 1) * HEADER_US + np.array([0, 200, -200])
    frequency_hz = np.rint(903e6 + header_slots(words, 0) * SLOT_HZ + [0, 30, -30]).astype(int)
    detected, fresh = Detected(start_us, frequency_hz, llrs), np.ones(3, bool)
    (header,) = pool_headers(detected, fresh, 2000)
    assert header.words.tolist() == words.tolist()
    assert not pool_headers(detected[:1], fresh[:1], 2000)
    assert not pool_headers(
        replace(detected, start_us=start_us + np.array([0, 9000, 18_000])), fresh, 2000
    )
