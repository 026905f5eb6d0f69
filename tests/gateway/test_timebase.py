import numpy as np
import pytest

from hopweave_gateway.iq.timebase import Block, Timebase
from tests.gateway.drops import dropped

RATE, ZERO_US = 1000, 1_800_000_000_000_000
TENTH = np.zeros(100, np.complex64)


def feed(timebase, from_s, until_s, delay_us):
    """Blocks of 0.1 s, each late by `delay_us(time)`. Gives the samples that were released."""
    times_us = range(round(from_s * 1e6) + 100_000, round(until_s * 1e6) + 1, 100_000)
    blocks = (Block(TENTH, ZERO_US + us + delay_us(us / 1e6)) for us in times_us)
    return sum(len(samples) for block in blocks for samples in timebase.add(block))


def jitter_us(time_s):
    return round(time_s * 10) * 7 % 5 * 15_000


def test_time_is_the_sample_count_from_the_least_delay_whatever_the_jitter():
    timebase = Timebase(RATE)
    assert feed(timebase, 0, 0.5, jitter_us) == 0 and not timebase.is_set
    assert feed(timebase, 0.5, 60, jitter_us) == 60 * RATE
    assert [timebase.to_us(0), timebase.to_us(59)] == [ZERO_US, ZERO_US + 59_000_000]


def test_a_stall_that_is_caught_up_moves_nothing():
    timebase = Timebase(RATE)
    feed(timebase, 0, 30, lambda time_s: round(max(16 - time_s, 0) * 0.9e6) * (time_s > 10))
    assert timebase.to_us(29) == ZERO_US + 29_000_000


def test_samples_that_the_radio_dropped_are_noticed():
    timebase, before = Timebase(RATE), dropped("samples_lost")
    feed(timebase, 0, 20, lambda time_s: jitter_us(time_s) + 65_000 * (time_s > 10))
    assert timebase.to_us(5) == ZERO_US + 5_000_000
    assert timebase.to_us(19) == ZERO_US + 19_065_000
    assert timebase.to_s(ZERO_US + 19_065_000) == 19 and timebase.to_s(ZERO_US + 5_000_000) == 5
    assert dropped("samples_lost") == before + 65


@pytest.mark.parametrize("ppm", [-100, 100])
def test_a_crystals_error_is_no_gap_but_is_never_let_grow_past_a_quarter_second(ppm):
    timebase = Timebase(RATE)
    feed(timebase, 0, 2000, lambda time_s: round(ppm * time_s))
    assert timebase.to_us(2000) - timebase.to_us(0) == 2_000_000_000
    feed(timebase, 2000, 3000, lambda time_s: round(ppm * time_s))
    assert abs(timebase.to_us(3000) - ZERO_US - 3000 * (1e6 + ppm)) < 250_000


@pytest.mark.parametrize("skipped", [3 * RATE, None])
def test_time_is_right_after_skipping_or_reconnecting(skipped):
    timebase = Timebase(RATE)
    feed(timebase, 0, 5, jitter_us)
    timebase.add(Block(TENTH, ZERO_US + 8_150_000, skipped))
    feed(timebase, 8.1, 20, jitter_us)
    assert [timebase.to_us(4), timebase.to_us(6)] == [ZERO_US + 4_000_000, ZERO_US + 9_000_000]
