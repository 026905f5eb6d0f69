import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hopweave.phy import erasures, fragments
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.data_rates import DATA_RATES
from hopweave.phy.frame import CodingRate
from hopweave.phy.header_coding import decode_headers
from hopweave.phy.payload import encode_payloads, payload_code
from hopweave.phy.reconstruction import Verdict, reconstruct

DR5 = payload_code(58, CodingRate.CR_1_3)
DR6 = payload_code(133, CodingRate.CR_2_3)


class Heard:
    """Random packets, each with so many random fragments, all from one gateway."""

    def __init__(self, code, held, packets=200, seed=1):
        self.code, self.rng = code, np.random.default_rng(seed)
        self.sent = self.rng.integers(256, size=(packets, code.payload_bytes), dtype=np.uint8)
        self.numbers = self.rng.random((packets, code.fragment_count)).argsort(axis=1)[:, :held]
        self.bits = np.take_along_axis(
            encode_payloads(self.sent, code.coding_rate), self.numbers, 1
        )
        self.gateways = np.zeros_like(self.bits)

    def add_foreign(self, numbers, gateway=1):
        self.numbers = np.hstack([self.numbers, numbers])
        self.bits = np.hstack(
            [self.bits, self.rng.integers(2**48, size=numbers.shape, dtype=np.uint64)]
        )
        self.gateways = np.hstack([self.gateways, np.full(numbers.shape, gateway, np.uint64)])

    def replace_with_foreign(self, count):
        self.bits[:, :count] = self.rng.integers(
            2**48, size=(len(self.sent), count), dtype=np.uint64
        )

    def delivered(self, soft=None):
        """The share delivered. None may be wrong."""
        owners = np.arange(len(self.sent)).repeat(self.numbers.shape[1])
        copies = FragmentCopies(
            owners, self.numbers.ravel(), self.bits.ravel(), self.gateways.ravel(), soft
        )
        self.verdicts, payloads, _ = reconstruct(self.code, copies, len(self.sent))
        accepted = self.verdicts <= Verdict.ACCEPTED
        assert (payloads[accepted] == self.sent[accepted]).all()
        return accepted.mean()


def test_the_papers_packets_have_its_fragment_counts():
    assert (DR5.fragment_count, DR5.threshold) == (31, 11)
    assert (DR6.fragment_count, DR6.threshold) == (34, 23)


@given(length=st.integers(1, 255), rate=st.sampled_from(CodingRate))
def test_a_whole_packet_comes_back(length, rate):
    code = payload_code(length, rate)
    assert Heard(code, code.fragment_count, packets=3).delivered() == 1


@pytest.mark.parametrize("rate", DATA_RATES.values(), ids=DATA_RATES)
def test_every_data_rate_survives_erasures_at_its_largest_payload(rate):
    code = payload_code(rate.max_payload_bytes, rate.coding_rate)
    assert Heard(code, code.threshold + 3).delivered() > 0.95


@pytest.mark.parametrize(
    ("code", "held", "share"), [(DR5, 11, 0.93), (DR5, 12, 1), (DR6, 23, 0.42), (DR6, 24, 0.9)]
)
def test_recovery_reaches_the_limit_that_the_rank_sets(code, held, share):
    mask = np.random.default_rng(1).random((3000, code.fragment_count)).argsort(axis=1) < held
    assert erasures.recoverable(code, mask).mean() == pytest.approx(share, abs=0.03)


def test_nothing_is_tried_below_the_threshold():
    heard = Heard(DR5, 10)
    heard.add_foreign(heard.numbers[:, :4])
    assert heard.delivered() == 0
    assert (heard.verdicts == Verdict.TOO_FEW).all()


def test_later_fragments_get_past_foreign_ones():
    for held, foreign in ((13, 1), (19, 3), (31, 7)):
        heard = Heard(DR5, held)
        heard.replace_with_foreign(foreign)
        assert heard.delivered() > 0.97


def test_copies_that_disagree_are_told_apart():
    heard = Heard(DR5, 12)
    for gateway in (1, 2):
        heard.add_foreign(heard.numbers[:, :3], gateway)
    assert heard.delivered() > 0.97


@given(
    seed=st.integers(0, 2**32),
    extra=st.integers(0, 4),
    foreign=st.integers(1, 3),
    code=st.sampled_from([DR5, DR6]),
)
def test_a_foreign_fragment_never_produces_a_wrong_payload(seed, extra, foreign, code):
    heard = Heard(code, code.threshold + extra, packets=40, seed=seed)
    heard.replace_with_foreign(foreign)
    delivered = heard.delivered()
    # Only the short last fragment can stand in for part of a lost one.
    assert extra >= foreign or delivered == 0


def test_a_payload_that_hangs_on_an_unchecked_fragment_is_held_back():
    heard = Heard(DR5, 11, packets=2000)
    assert heard.delivered() > 0.88
    assert 0 < (heard.verdicts == Verdict.UNVERIFIABLE).mean() < 0.04


def test_two_whole_packets_on_the_same_hops_are_not_blended():
    heard, other = Heard(DR5, 31, seed=1), Heard(DR5, 31, seed=2)
    heard.numbers, heard.bits = (
        np.hstack([heard.numbers, other.numbers]),
        np.hstack([heard.bits, other.bits]),
    )
    heard.gateways = np.zeros_like(heard.bits)
    assert heard.delivered() > 0.9


def test_soft_bits_correct_more_errors_than_hard_ones():
    heard = Heard(DR5, 31)
    levels = 2.0 * fragments.to_bits(heard.bits) - 1
    soft = (32 * (levels + heard.rng.normal(0, 0.85, levels.shape))).clip(-127, 127).astype(np.int8)
    heard.bits = fragments.from_bits(soft > 0)
    assert 0.05 < heard.delivered() < 0.8
    assert heard.delivered(soft.reshape(-1, 48)) > 0.95


def test_noise_is_not_taken_for_a_header():
    noise = np.random.default_rng(1).integers(-127, 128, (20_000, 114), dtype=np.int8)
    assert not decode_headers(noise)[1].any()
