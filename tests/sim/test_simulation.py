import json
import tracemalloc

import numpy as np
import pytest

from hopweave.errors import HopweaveError
from hopweave.phy.data_rates import DATA_RATES
from hopweave.phy.frame import BIT_US
from hopweave.phy.header import Header
from hopweave.phy.packet import encode_packet
from hopweave_lab.scoring import Truth
from hopweave_lab.scoring.survey import survey
from hopweave_sim.traffic import batching
from tests.sim.scenarios import short_packets, simulation


def fingerprints(run, from_us=0):
    return [
        (run.payloads(c.packets), c.bursts.start_us.tobytes(), c.heard.tobytes())
        for c in run.chunks(from_us)
    ]


def replay(tmp_path, rows, *, traffic=None, **table):
    path = tmp_path / "log.jsonl"
    rows = [{"data_rate": "EU868/DR8"} | row | {"time": 1.7e9 + row["time"]} for row in rows]
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return simulation(traffic={"file": str(path), **(traffic or {})}, **table)


@pytest.mark.parametrize("rate", DATA_RATES.values(), ids=DATA_RATES)
def test_bursts_lie_where_the_encoder_puts_them(rate):
    run = simulation(duration_s=1, traffic={"data_rate": rate.name, "payload_bytes": 23})
    (chunk,) = run.chunks()
    packets, bursts = chunk.packets, chunk.bursts
    assert len(packets) > 5
    assert packets.end_us.max() <= run.end_s * 1e6
    for row, payload in enumerate(run.payloads(packets)):
        air = encode_packet(
            payload,
            coding_rate=rate.coding_rate,
            width_slots=rate.width_slots,
            grid_step=rate.grid_step,
            replicas=rate.replicas,
            hop_id=int(Header.of(packets.word[row]).hop_id),
            grid_offset=int(packets.grid_offset[row]),
        )
        own = bursts.packet == row
        assert bursts.slot[own].tolist() == air.slots
        assert (bursts.start_us[own] - packets.payload_start_us[row]).tolist() == air.offsets_us
        lengths_us = (bursts.end_us - bursts.start_us)[own]
        assert lengths_us.tolist() == [len(bits) * BIT_US for bits in air.bursts]


def test_network_settings_do_not_change_what_is_on_the_air():
    plain = fingerprints(simulation(duration_s=2))
    disturbed = simulation(
        duration_s=2,
        gateways={"clock_error_ms": 1},
        forwarding={"policy": "lean", "lookback_ms": 0},
        backhaul={"delay_ms": 300},
    )
    assert fingerprints(disturbed) == plain
    assert fingerprints(simulation(duration_s=2, seed=2)) != plain


@pytest.mark.parametrize("model", ["field", "explicit"])
@pytest.mark.parametrize("source", ["poisson", "log"])
def test_a_run_joined_midway_is_the_tail_of_the_whole(monkeypatch, tmp_path, model, source):
    monkeypatch.setattr(batching, "_USUAL_LINKS", 5000)
    channel = {"model": model, "capture": False}
    if source == "log":
        rows = [{"time": n / 50} for n in range(600)]
        run = replay(tmp_path, rows, traffic={"payload_bytes": 10}, channel=channel)
    else:
        run = simulation(duration_s=12, traffic=short_packets(50), channel=channel)
    whole, tail = fingerprints(run), fingerprints(run, 8_000_000)
    skipped = len(whole) - len(tail)
    assert skipped > 1
    assert tail == whole[skipped:]
    assert list(run.chunks())[skipped - 1].packets.end_us.max() <= 8_000_000


@pytest.mark.parametrize("model", ["field", "explicit"])
def test_memory_does_not_grow_with_duration(model):
    def peak_bytes(duration_s):
        run = simulation(duration_s=duration_s, traffic=short_packets(90), channel={"model": model})
        tracemalloc.start()
        survey(run)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(1)
    assert peak_bytes(600) < 1.25 * peak_bytes(100)


@pytest.mark.parametrize("model", ["field", "explicit"])
def test_a_run_may_send_nothing(model):
    run = simulation(duration_s=0.001, traffic={"packets_per_s": 1e-6}, channel={"model": model})
    assert Truth.of(run).summary()["packets"]["sent"] == 0


def test_speedup_divides_the_gaps_and_not_the_airtime(tmp_path):
    rows = [{"time": time} for time in (0, 100, 300)]
    slow, fast = (Truth.of(replay(tmp_path, rows, traffic={"speedup": n})) for n in (1, 100))
    assert fast.start_us.tolist() == [0, 1_000_000, 3_000_000]
    assert np.array_equal(fast.end_us - fast.start_us, slow.end_us - slow.start_us)


def test_a_duration_cuts_a_log_short(tmp_path):
    assert len(Truth.of(replay(tmp_path, [{"time": t} for t in (0, 1, 9)], duration_s=5))) == 2


def test_what_a_log_gives_is_kept_and_the_rest_is_filled_in(tmp_path):
    rows = [
        {"time": 0, "payload": "c0ffee", "x_m": 5, "y_m": 7, "frequency_hz": 867_100_000},
        {"time": 1, "dev_addr": "260b5a7a", "frame_counter": 254, "data_rate": "EU868/DR11"},
        {"time": 2, "dev_addr": "260b5a7a"},
    ]
    truth = Truth.of(replay(tmp_path, rows, traffic={"payload_bytes": 23}))
    assert truth.payloads[0].hex() == "c0ffee"
    assert (truth.x_m[0], truth.y_m[0]) == (5, 7)
    assert truth.channel_hz.tolist() == [867_100_000, 868_100_000, 868_100_000]
    assert truth.replicas.tolist() == [3, 2, 3]
    assert [p[:8].hex() for p in truth.payloads[1:]] == ["407a5a0b2600fe00", "407a5a0b2600ff00"]
    assert [len(payload) for payload in truth.payloads] == [3, 23, 23]


def test_a_payload_too_long_for_a_logged_data_rate_is_refused(tmp_path):
    with pytest.raises(HopweaveError, match="DR8 carries at most 63 bytes"):
        replay(tmp_path, [{"time": 0}], traffic={"payload_bytes": 100})
