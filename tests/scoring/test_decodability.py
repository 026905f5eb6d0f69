import numpy as np
import pytest

from hopweave.phy.erasures import recoverable
from hopweave.phy.frame import CodingRate
from hopweave.phy.payload import payload_code
from hopweave_lab.scoring import Coverage, Tally
from hopweave_lab.scoring.decodability import judge, judge_alike
from hopweave_lab.scoring.survey import survey
from tests.sim.scenarios import simulation

DR5 = payload_code(58, CodingRate.CR_1_3)


def verdict(*, header_at, held, nearest=0):
    """One packet. `held` lists each gateway's fragments."""
    fragments = np.zeros((DR5.fragment_count, 1, len(held)), dtype=bool)
    for gateway, numbers in enumerate(held):
        fragments[list(numbers), 0, gateway] = True
    header = np.isin(np.arange(len(held)), header_at)[None]
    decodability = judge_alike(DR5, header, fragments, np.array([nearest]))
    return {name for name, mask in decodability.masks().items() if mask[0]}


POOLED = {"header_heard", "threshold_reached", "decodable"}


def test_fragments_that_no_gateway_has_enough_of_are_pooled():
    assert verdict(header_at=[0], held=[range(8), range(8, 16), range(15, 24)]) == POOLED


def test_a_gateway_alone_needs_its_own_header():
    assert verdict(header_at=[0], held=[[], range(31)]) == POOLED


def test_the_gateway_that_decodes_alone_need_not_be_the_nearest():
    assert verdict(header_at=[0, 1], held=[[], range(31)]) == POOLED | {"any_gateway"}


def test_copies_of_a_fragment_count_once():
    assert verdict(header_at=[0], held=[range(10), range(10)]) == {"header_heard"}


def test_nothing_counts_without_a_header():
    assert verdict(header_at=[], held=[range(31)]) == set()


def test_the_shortcuts_agree_with_decoding_at_every_gateway():
    run = simulation(
        duration_s=10,
        traffic={"data_rate": "DR6", "payload_bytes": 133},
        channel={"load_mbps": 4},
    )
    chunk, code = next(run.chunks()), payload_code(133, CodingRate.CR_2_3)
    heard = chunk.heard.reshape(len(chunk.packets), 36, 16)
    alone = np.transpose([h[:, :2].any(1) & recoverable(code, h[:, 2:]) for h in heard.T.mT])
    pooled = heard[:, :2].any(axis=(1, 2)) & recoverable(code, heard[:, 2:].any(axis=2))
    decodability = judge(chunk)
    assert np.array_equal(decodability.decodable, pooled)
    assert np.array_equal(decodability.any_gateway, alone.any(axis=1))
    nearest = chunk.signals.distance_m.argmin(axis=1)
    assert np.array_equal(decodability.nearest, alone[np.arange(len(alone)), nearest])
    assert decodability.threshold_reached.sum() > pooled.sum() > alone.any(axis=1).sum() > 0


def test_a_large_poisson_layout_gives_the_fixed_layout_success():
    run = simulation(
        duration_s=150, gateways={"count": 400, "area_km2": 400}, channel={"load_mbps": 4}
    )
    summary = survey(run)[0].summary()
    sent = summary["packets"]["sent"]
    assert summary["packets"]["threshold_reached"] / sent == pytest.approx(0.902, abs=0.04)
    assert summary["baselines"]["any_gateway"] / sent == pytest.approx(0.771, abs=0.04)


def test_an_empty_tally_has_every_field():
    assert Tally().summary()["baselines"] == {"any_gateway": 0, "nearest": 0}


def test_coverage_counts_each_packet_in_its_cell_and_keeps_totals_when_coarsened():
    coverage = Coverage.over(np.array([(0.0, 0.0), (4800.0, 2400.0)]))
    coverage.add(
        np.array([50, 150, 4750, -1]),
        np.array([50, 50, 2350, 0]),
        pooled=np.array([True, True, False, True]),
        any_gateway=np.array([True, False, False, True]),
    )
    assert np.argwhere(coverage.sent).tolist() == [[0, 0], [0, 1], [23, 47]]
    assert coverage.outside == 1
    coarse = coverage.coarsened(10)
    assert (coarse.sent[0, 0], coarse.pooled[0, 0], coarse.any_gateway[0, 0]) == (2, 2, 1)
    assert coarse.sent.sum() == 3
