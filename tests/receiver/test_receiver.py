"""The whole receiver, on samples."""

import numpy as np
import pytest
import scipy.signal

from hopweave.phy.header_coding import encode_headers
from hopweave.receiver.layout import layout_of
from hopweave.receiver.stream import Receiver, receive
from hopweave_lab.studies.reception.air import Traffic, make_air
from tests.receiver.signals import (
    RATE,
    at_snr,
    drifting,
    in_noise,
    noise,
    packet_of,
    packets_in,
    payloads_in,
    plain_waveform,
)

REAL_RATE, REAL_SYNC_WORD = 500e3 / 3, 0x12AD101B


@pytest.fixture
def real(shared):
    """The real packet, trimmed to within a millisecond, at unit amplitude."""
    samples = np.fromfile(shared / "data/sx1262-hello-world.wav", np.complex64, offset=58)
    return samples[round(0.2590 * REAL_RATE) : round(1.2475 * REAL_RATE)] / 0.49


@pytest.mark.parametrize(("up", "down"), [(1, 1), (36, 125), (768, 125)])
def test_a_real_packet_is_decoded_once_at_any_sample_rate(real, up, down):
    samples = scipy.signal.resample_poly(real, up, down)
    (packet,) = packets_in(samples, REAL_RATE * up / down, sync_word=REAL_SYNC_WORD)
    assert (packet.payload, packet.replicas) == (b"hello world", 3)
    assert packet.origin_hz == pytest.approx(2367, abs=5)


def test_a_real_packet_is_cancelled_well_enough_to_free_one_25_db_under_it(real):
    under = packet_of(b"right below", "5/6", hop_id=0)
    weak = plain_waveform(under, REAL_RATE, offset_hz=2400, sync_word=REAL_SYNC_WORD)
    samples = np.pad(real, (0, 3000))
    samples[2000 : 2000 + len(weak)] += weak * 10 ** (-25 / 20)
    found = payloads_in(samples, REAL_RATE, sync_word=REAL_SYNC_WORD)
    assert found == [b"hello world", b"right below"]


@pytest.mark.parametrize(
    ("coding_rate", "replicas", "length"),
    [("1/3", 4, 1), ("1/2", 3, 20), ("2/3", 2, 128), ("5/6", 1, 1), ("1/3", 1, 255)],
)
def test_every_kind_of_packet_is_decoded_from_a_chip_that_is_a_little_off(
    coding_rate, replicas, length
):
    payload = np.random.default_rng(length).bytes(length)
    waveform = plain_waveform(packet_of(payload, coding_rate, replicas), bt=0.93, index=0.503)
    (packet,) = packets_in(in_noise(drifting(waveform, -16), 10, margin_s=0))
    assert (packet.payload, packet.replicas) == (payload, replicas)


def test_time_frequency_drift_and_snr_are_measured():
    waveform = plain_waveform(packet_of(bytes(16)), offset_hz=-7654)
    (packet,) = packets_in(in_noise(drifting(waveform, 120), 12, margin_s=0.25))
    assert packet.first_s == pytest.approx(0.25, abs=1e-4)
    assert packet.origin_hz == pytest.approx(-7654 + 120 * (packet.start_s - 0.25), abs=2)
    assert packet.drift_hz_s == pytest.approx(120, abs=2)
    assert packet.snr_db == pytest.approx(12, abs=0.7)


def test_a_packet_that_does_not_hop_is_decoded():
    packet = packet_of(b"one frequency", replicas=2)
    words = layout_of(packet.word & ~(1 << 17)).replica_words[2:]
    bursts = [*encode_headers(words), *packet.bursts[2:]]
    waveform = plain_waveform(packet._replace(bursts=bursts, slots=[3.0] * len(bursts)))
    assert payloads_in(in_noise(waveform, 10)) == [b"one frequency"]


def test_a_crystal_that_warms_up_fast_is_followed():
    samples = in_noise(plain_waveform(packet_of(bytes(30), "2/3", 2)), 15, margin_s=0)
    settling = np.exp(2j * np.pi * 40 * 0.4 * np.exp(-np.arange(len(samples)) / RATE / 0.4))
    assert payloads_in(samples * settling) == [bytes(30)]


def test_a_wide_channel_is_followed_when_the_crystal_stretches_its_hops():
    traffic = Traffic("US915/DR6", 3, (6, 6), 1.3, sample_rate=1.6e6, error_ppm=25)
    air = make_air(traffic, seed=1)
    found = receive(air.blocks(), Receiver(air.sample_rate, lookback_s=2))
    assert sorted(packet.payload for packet in found) == sorted(air.payloads)


@pytest.mark.parametrize(
    ("coding_rate", "replicas", "snr_db", "drift_hz_s"),
    [("1/3", 3, 0.5, 15), ("2/3", 2, 3, 15), ("1/3", 3, 4, 300)],
)
def test_nine_in_ten_are_decoded_at_the_promised_sensitivity(
    coding_rate, replicas, snr_db, drift_hz_s
):
    decoded = 0
    for seed in range(10):
        payload = np.random.default_rng(seed).bytes(16)
        packet = packet_of(payload, coding_rate, replicas, hop_id=seed)
        waveform = plain_waveform(packet, offset_hz=1700 * seed - 8000)
        samples = in_noise(drifting(waveform, drift_hz_s * (-1) ** seed), snr_db, seed=seed)
        decoded += payloads_in(samples) == [payload]
    assert decoded >= 9


def test_packets_that_collide_all_over_are_decoded():
    air = make_air(Traffic("EU868/DR8", 70, (8, 28), 2.7, sample_rate=160e3), seed=1)
    found = [packet.payload for packet in receive(air.blocks(), Receiver(air.sample_rate))]
    assert set(found) <= set(air.payloads)
    assert len(found) == len(set(found)) >= 68


def test_how_the_samples_are_cut_up_changes_nothing():
    samples = in_noise(plain_waveform(packet_of(b"pieces")), 3)
    (whole,) = packets_in(samples)
    (pieced,) = receive(np.array_split(samples, 97), Receiver(RATE))
    assert pieced[:-1] == pytest.approx(whole[:-1])


def lora_chirps(count):
    ramp = np.arange(count) % 2048 + np.repeat(np.arange(count // 2048 + 1) * 331, 2048)[:count]
    return np.exp(2j * np.pi * np.cumsum((ramp % 2048 / 2048 - 0.5) * 0.9))


def tones(count):
    return sum(np.exp(2j * np.pi * hz * np.arange(count) / RATE) for hz in (0, 122, -9000, 20e3))


@pytest.mark.parametrize("make", [np.zeros, np.ones, tones, lora_chirps])
@pytest.mark.parametrize("noise_level", [0, 0.3])
def test_other_signals_give_no_header_and_no_packet(make, noise_level):
    receiver, count = Receiver(RATE), round(1.5 * RATE)
    for findings in (receiver.push(make(count) + noise_level * noise(count)), receiver.finish()):
        assert not findings.headers and not findings.packets


def test_a_packet_is_decoded_through_tones_and_chirps():
    samples = in_noise(plain_waveform(packet_of(b"through")), 12)
    samples += at_snr(tones(len(samples)), 40) + at_snr(lora_chirps(len(samples)), 22)
    assert payloads_in(samples) == [b"through"]


def test_a_header_whose_fragments_never_come_gives_no_packet():
    waveform = plain_waveform(packet_of(b"\0", "5/6"))
    waveform[round(0.707 * RATE) :] = 0
    receiver = Receiver(RATE)
    findings = receiver.push(in_noise(waveform, 20, margin_s=0.6))
    assert len(findings.headers) == 1
    assert not findings.packets and not receiver.finish().packets
