from dataclasses import replace

import numpy as np
import pytest

from hopweave.errors import HopweaveError
from hopweave.phy.frame import SLOT_HZ
from hopweave.wire.forwarding import Orders
from hopweave.wire.soft import SoftAsks
from hopweave_lab.scoring import Truth
from hopweave_lab.studies.soft.recordings import make_airs, modelled_success, pool_airs
from hopweave_sim.channel import soft
from hopweave_sim.feed.demodulation import demodulate
from hopweave_sim.feed.soft_radio import SoftRadios
from hopweave_sim.scenario import parse_scenario
from hopweave_sim.simulation import Simulation


def simulation_of(**channel):
    tables = {"gateways": {"count": 6, "area_km2": 6}, "traffic": {"packets_per_s": 40}}
    channel = {"reception": "soft", "load_mbps": 8} | channel
    return Simulation(parse_scenario({"duration_s": 1, "channel": channel, **tables}))


@pytest.mark.parametrize(
    "channel", [{}, {"noise": True, "path_loss_1km_db": 145}, {"model": "explicit", "noise": True}]
)
def test_the_bursts_that_clear_the_threshold_are_those_above_its_sinr(channel):
    simulation = simulation_of(**channel)
    chunk = next(simulation.chunks())
    margin = chunk.sinr / soft.threshold_sinr(simulation.link, chunk.bursts.is_header[:, None])
    assert chunk.heard[margin > 1.01].all() and not chunk.heard[margin < 0.99].any()
    assert (
        chunk.heard == next(simulation_of(**channel, reception="threshold").chunks()).heard
    ).all()


def test_a_weak_fragment_is_there_only_for_an_ask_that_points_at_it():
    simulation = simulation_of()
    radios, chunk = SoftRadios(simulation), next(simulation.chunks())
    assert (demodulate(simulation, chunk, radios).bit_count < 114).sum() == (
        chunk.heard[~chunk.bursts.is_header].sum()
    )
    packets, rows = chunk.packets, np.flatnonzero(chunk.bursts.packet == 0)[3:]
    gateway = int(((chunk.sinr[rows] > 0.3) & ~chunk.heard[rows]).sum(axis=0).argmax())
    origin_hz = np.rint(packets.channel_hz - packets.grid_offset * SLOT_HZ).astype(int)[:1]
    place = packets.channel_hz[:1], packets.word[:1], packets.payload_start_us[:1], origin_hz
    right = Orders.at(np.array([5]), *place)

    def given(orders, now_us=10**7):
        asks = SoftAsks(orders, np.arange(129)[None] > 0)
        return radios.answer(gateway, asks, 0, now_us).fragment

    assert (~chunk.heard[rows[given(right)], gateway]).sum() >= 5 and 0 not in given(right)
    assert not len(given(replace(right, payload_start_us=right.payload_start_us + 10_000)))
    assert not len(given(replace(right, residual_hz=right.residual_hz + 488)))
    assert not len(given(replace(right, word=right.word ^ 16)))
    assert given(right, int(right.payload_start_us[0]) + 1_000_000).max(initial=0) < 9


def test_the_scorer_has_both_soft_receptions_only_under_soft_reception():
    summary = Truth.of(simulation_of()).summary()
    packets, baselines = summary["packets"], summary["baselines"]
    assert packets["soft_decodable"] > baselines["soft_any_gateway"] > baselines["any_gateway"]
    assert (
        "soft_decodable" not in Truth.of(simulation_of(reception="threshold")).summary()["packets"]
    )


def test_soft_reception_takes_no_further_bit_errors():
    with pytest.raises(HopweaveError, match="leave out bit_error_rate"):
        simulation_of(bit_error_rate=0.01)


@pytest.mark.parametrize(("radios", "snr_db", "packets"), [(1, -2, 42), (4, -4, 21)])
def test_the_model_is_within_half_a_decibel_of_the_real_receiver(radios, snr_db, packets):
    counts = pool_airs(make_airs(radios, packets, snr_db, 1, faded=False))
    low, high = (modelled_success(radios, snr_db + db, 200, 1, faded=False) for db in (-0.5, 0.5))
    assert low < counts["pooled"] / counts["weak"] < high and counts["wrong"] == 0
