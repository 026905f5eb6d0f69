"""Each kernel against a plain twin."""

import itertools

import numpy as np
import pytest

from hopweave.errors import HopweaveError
from hopweave.phy.convolutional import PAYLOAD_GENERATORS, convolve
from hopweave.phy.modulator import add_burst, packet_bursts
from hopweave.phy.sync_word import parse_sync_word
from hopweave.receiver.channeliser import REACH, Channeliser, Channels, prototype
from hopweave.receiver.demodulation import Evidence
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import LEAK, signs_of
from hopweave.receiver.trellis import Trellis
from tests.receiver.signals import BIT_S, RATE, noise, packet_of, plain_waveform


def modulated(packet, count):
    samples, gains = np.zeros(count, np.complex64), np.ones(len(packet.bursts))
    start_s = 5.75e-3 - packet.offsets_us[0] / 1e6
    bursts = packet_bursts(packet, start_s=start_s, centre_hz=0, gains=gains)
    for burst in bursts:
        add_burst(samples, RATE, burst)
    return samples, bursts


def test_the_modulator_agrees_with_a_plain_one_but_for_each_bursts_phase():
    packet = packet_of(b"twin")
    plain = plain_waveform(packet)
    ours, bursts = modulated(packet, len(plain))
    for burst in bursts:
        part = slice(*(max(round(time_s * RATE), 0) for time_s in burst.span_s))
        a, b = ours[part], plain[part]
        assert abs(np.vdot(a, b)) > 0.995 * np.linalg.norm(a) * np.linalg.norm(b)


def test_a_burst_is_the_same_in_one_block_or_in_many():
    whole, bursts = modulated(packet_of(b"x"), 20_000)
    pieces = np.zeros((20, 1000), np.complex64)
    for (number, piece), burst in itertools.product(enumerate(pieces), bursts):
        add_burst(piece, RATE, burst, number * 1000 / RATE)
    np.testing.assert_allclose(pieces.ravel(), whole, atol=5e-3)


def test_the_channeliser_is_a_bank_of_plain_filters_however_it_is_fed():
    channels, samples = Channels.for_rate(48_000), noise(3000)
    bank = Channeliser(channels)
    out = np.vstack([bank.push(piece) for piece in np.split(samples, [1, 50, 1234])])
    step = channels.decimation
    places = np.arange(-REACH * step, REACH * step)
    for channel in (0, 5, channels.count - 1):
        taps = prototype(step) * np.exp(-2j * np.pi * channel * places / channels.count)
        plain = [samples[n * step + places] @ taps for n in range(REACH, len(out))]
        np.testing.assert_allclose(out[REACH:, channel], plain, atol=1e-5)


def test_symbols_are_the_signs_and_a_leak_from_their_neighbours():
    samples, bursts = modulated(packet_of(b"x"), 20_000)
    channels, burst = Channels.for_rate(RATE), bursts[0]
    lookback = Lookback(channels, 1)
    lookback.append(Channeliser(channels).push(samples))
    where = np.array([burst.start_s]), np.array([burst.frequency_hz]), np.array([114])
    signs = signs_of(burst.bits)
    expected = signs[1:-1] + 1j * LEAK * (signs[2:] - signs[:-2])
    np.testing.assert_allclose(lookback.symbols(*where)[0, 1:-1], expected, atol=0.06)


def test_the_lookback_reads_zeros_for_what_it_has_lost_or_has_yet_to_get():
    lookback = Lookback(Channels.for_rate(RATE), 64 * BIT_S / 8)
    values = np.arange(1, 201, dtype=np.complex64)
    lookback.append(np.repeat(values[:, None], lookback.channels.count, axis=1))
    expected = np.pad(np.where(np.arange(200) < 200 - lookback.capacity, 0, values), 10)
    assert (lookback.read(np.array([3]), np.array([-10]), 220)[0] == expected).all()


def test_the_trellis_agrees_with_a_sum_over_every_message():
    messages = np.pad(list(itertools.product((0, 1), repeat=6)), ((0, 0), (0, 6))).astype("u1")
    sent = 2.0 * convolve(messages, PAYLOAD_GENERATORS) - 1
    beliefs = np.tanh(0.5 * sent[37] + 0.7 * np.random.default_rng(1).standard_normal(36))
    factors = 1 + sent * beliefs
    weights = factors.prod(axis=1)
    without = weights[:, None] / factors
    decoded = Trellis(PAYLOAD_GENERATORS, tail_biting=False).decode(beliefs[None])
    assert (decoded.bits[0] == messages[37]).all()
    np.testing.assert_allclose(decoded.extrinsic[0], (without * sent).sum(0) / without.sum(0), 1e-5)
    np.testing.assert_allclose(np.exp(decoded.log_probability), weights[37] / weights.sum())


def test_the_demodulator_agrees_with_a_sum_over_every_sequence_and_guess():
    random = np.random.default_rng(2)
    half_llrs, beliefs = random.standard_normal((6, 3)), random.uniform(-0.9, 0.9, 6)
    signs = np.array(list(itertools.product((-1, 1), repeat=6)))
    bits, fits = signs[:, 1:] * signs[:, :-1], np.exp(signs @ half_llrs).sum(axis=1)
    factors = 1 + bits * beliefs[1:]
    weights = fits * factors.prod(axis=1)
    without = weights[:, None] / factors
    extrinsic, likelihood = Evidence.of(half_llrs[None], 0).demodulate(beliefs[None])
    np.testing.assert_allclose(extrinsic[0, 1:], (without * bits).sum(0) / without.sum(0), 1e-4)
    np.testing.assert_allclose(likelihood, np.log(weights.sum() / fits.sum()), 1e-4)


@pytest.mark.parametrize("text", ["12AD101B", "0x12ad101b", "12 AD 10 1B"])
def test_a_sync_word_may_be_spelt_as_people_do(text):
    assert parse_sync_word(text) == 0x12AD101B


@pytest.mark.parametrize("text", ["", "12AD", "12AD101G", "-2AD101B", "12AD101B00"])
def test_a_bad_sync_word_is_refused(text):
    with pytest.raises(HopweaveError, match="8 hex digits"):
        parse_sync_word(text)
