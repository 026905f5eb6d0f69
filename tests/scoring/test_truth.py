import json

import numpy as np
import pytest

from hopweave_lab.scoring import Truth
from hopweave_lab.scoring.matching import match_uplinks
from hopweave_lab.scoring.survey import survey
from tests.sim.scenarios import simulation

EPOCH_US = 1_800_000_000_000_000


def match(sent, uplinks):
    """`sent` has (payload, time) and `uplinks` (id, payload, time)."""
    return match_uplinks(
        [{"id": id, "payload": p.hex(), "payload_start_us": at_us} for id, p, at_us in uplinks],
        payloads=[payload for payload, _ in sent],
        payload_start_us=np.array([at_us for _, at_us in sent]),
        tolerance_us=1000,
    )


def test_equal_payloads_are_told_apart_by_time():
    outcome = match([(b"a", 0), (b"a", 50_000)], [("x", b"a", 50_400)])
    assert outcome.delivered.tolist() == [False, True]


def test_equal_payloads_sent_at_once_are_two_deliveries():
    outcome = match([(b"a", 0), (b"a", 0)], [("x", b"a", 0), ("y", b"a", 0)])
    assert (outcome.delivered.tolist(), outcome.duplicated) == ([True, True], 0)


def test_a_repeat_cannot_stand_in_for_a_lost_twin():
    outcome = match([(b"a", 0), (b"a", 0)], [("x", b"a", 0), ("x", b"a", 0)])
    assert (outcome.delivered.sum(), outcome.duplicated, outcome.duplicated_with_new_id) == (
        1,
        1,
        0,
    )


def test_a_repeat_under_a_new_id_is_still_a_duplicate():
    outcome = match([(b"a", 0)], [("x", b"a", 0), ("y", b"a", 900)])
    assert (outcome.duplicated, outcome.duplicated_with_new_id) == (1, 1)


@pytest.mark.parametrize("uplink", [("x", b"b", 0), ("x", b"a", 1001)])
def test_bytes_that_nobody_sent_at_that_time_are_wrong(uplink):
    outcome = match([(b"a", 0)], [uplink])
    assert (outcome.wrong, outcome.packet_index.tolist()) == (1, [-1])
    assert not outcome.delivered.any()


@pytest.mark.parametrize(("off_us", "wrong"), [(1659, 0), (-2000, 0), (2001, 1)])
def test_an_uplink_may_bear_the_time_of_a_packet_that_the_protocol_cannot_tell_from_it(
    off_us, wrong
):
    truth = Truth.of(simulation(duration_s=1))
    at_us = EPOCH_US + int(truth.payload_start_us[0]) + off_us
    uplink = {"id": "x", "payload": truth.payloads[0].hex(), "payload_start_us": at_us}
    assert truth.match([uplink], EPOCH_US).wrong == wrong


def test_uplinks_made_from_the_sent_file_all_match_despite_clock_error(tmp_path):
    run = simulation(
        duration_s=4,
        gateways={"clock_error_ms": 8},
        traffic={"payload_bytes": 1, "packets_per_s": 150},
    )
    truth = Truth.of(run)
    truth.write_sent(tmp_path / "sent.jsonl")
    sent = [json.loads(line) for line in (tmp_path / "sent.jsonl").read_text().splitlines()]
    late_us = EPOCH_US + run.clocks.worst_error_us(0)
    uplinks = [
        row | {"id": n, "payload_start_us": row["payload_start_us"] + late_us}
        for n, row in enumerate(sent)
    ]
    outcome = truth.match(uplinks, EPOCH_US)
    assert len(set(truth.payloads)) < len(truth)
    assert (outcome.delivered.sum(), outcome.wrong, outcome.duplicated) == (len(truth), 0, 0)
    assert sum(row["decodable"] for row in sent) == truth.summary()["packets"]["decodable"]


def test_the_full_record_and_the_streaming_survey_agree():
    run = simulation(duration_s=8, traffic={"packets_per_s": 200}, channel={"load_mbps": 4})
    tally, coverage = survey(run)
    assert Truth.of(run).summary() == tally.summary()
    assert coverage.sent.sum() == tally.summary()["packets"]["sent"]
