"""What a receiver gives to others: soft values by order, and their decoding."""

import numpy as np
import pytest

from hopweave.receiver.headers import CODED_AT, decode_header
from hopweave.receiver.layout import layout_of
from hopweave.receiver.payloads import air_bits, decode_payload
from hopweave.receiver.stream import Receiver
from hopweave.receiver.synchronisation import Cue
from tests.receiver.signals import RATE, in_noise, packet_of, plain_waveform

PAYLOAD = bytes(range(30))
PACKET = packet_of(PAYLOAD)
SENT = 2.0 * air_bits(layout_of(PACKET.word).code, PAYLOAD) - 1
START_S = 0.1 + 5.75e-3 + 3 * 0.233472
CUE = Cue(PACKET.word, START_S + 1e-3, origin_hz=1234 + 40)


def listener(snr_db, seed, until_s=None):
    receiver = Receiver(RATE)
    samples = in_noise(plain_waveform(PACKET, offset_hz=1234), snr_db, seed=seed)
    findings = receiver.push(samples[: until_s and round(until_s * RATE)])
    return receiver, findings


def test_receivers_that_hear_no_header_decode_a_packet_together_and_their_llrs_are_calibrated():
    llrs = []
    for seed in range(6):
        receiver, findings = listener(-4.5, seed)
        soft = receiver.demodulate(CUE)
        assert not findings.headers and decode_payload(PACKET.word, soft.llrs).payload is None
        assert soft.lock.start_s == pytest.approx(START_S, abs=5e-4)
        llrs.append(soft.llrs)
    assert decode_payload(PACKET.word, sum(llrs)).payload == PAYLOAD
    promised = (1 / (1 + np.exp(np.abs(llrs)))).mean()
    assert (1 - np.sign(llrs * SENT)).mean() / 2 == pytest.approx(promised, abs=0.02)


def test_a_packet_that_was_decoded_and_cancelled_still_has_its_soft_values():
    receiver, findings = listener(10, 0)
    assert findings.packets + receiver.finish().packets
    soft = receiver.demodulate(CUE)
    assert soft.payload == PAYLOAD == decode_payload(PACKET.word, soft.llrs).payload


@pytest.mark.parametrize("error_ms", [-1.9, -1, 0, 0.6, 1.5])
@pytest.mark.parametrize("snr_db", [4, 25])
def test_fragments_are_found_with_no_trace_of_their_header(error_ms, snr_db):
    waveform = plain_waveform(PACKET, offset_hz=1234)
    waveform[: round((START_S - 0.1) * RATE)] = 0
    receiver = Receiver(RATE, step_s=1)
    receiver.push(in_noise(waveform, snr_db))
    soft = receiver.demodulate(CUE._replace(start_s=START_S + error_ms / 1000))
    assert decode_payload(PACKET.word, soft.llrs).payload == PAYLOAD


def test_fragments_that_are_yet_to_come_have_no_soft_values():
    soft = listener(10, 0, until_s=START_S + 0.45)[0].demodulate(CUE)
    assert soft.arrived == 4
    assert (soft.llrs[:4] * SENT[:4] > 0).all() and not soft.llrs[4:].any()


def test_an_order_for_a_packet_that_is_not_there_gives_weak_values():
    soft = listener(10, 0)[0].demodulate(CUE._replace(origin_hz=-20_000))
    assert not soft.lock.heard.any() and abs(soft.llrs).mean() < 0.3


def test_replicas_that_no_receiver_decoded_are_decoded_together():
    middle = [
        sighting.llrs
        for seed in range(12)
        for sighting in listener(-2, seed, until_s=1)[1].undecoded
        if abs(sighting.start_s - (START_S - 2 * 0.233472)) < 2e-3
    ]
    assert len(middle) >= 3
    assert decode_header(np.array(middle), [0] * len(middle)) == PACKET.word | 1 << 2


def test_replicas_with_different_countdowns_are_decoded_together():
    llrs = 4.0 * np.array(PACKET.bursts[:3])[:, CODED_AT] - 2
    llrs *= np.arange(80) % 3 == np.arange(3)[:, None]
    assert decode_header(llrs[:1]) is None
    assert decode_header(llrs, [2, 1, 0]) == PACKET.word


@pytest.mark.parametrize("scale", [0, 0.3, 3, 100])
def test_random_soft_values_never_get_as_far_as_the_crc(scale):
    random, word = np.random.default_rng(0), packet_of(b"x", "2/3").word
    verdicts = [decode_payload(word, scale * random.standard_normal((1, 48))) for _ in range(300)]
    assert {(verdict.payload, verdict.misses) for verdict in verdicts} == {(None, 0)}


def test_too_few_fragments_give_no_payload_however_sure_they_are():
    llrs = 15 * SENT
    llrs[5:] = 0
    assert decode_payload(PACKET.word, llrs).payload is None
