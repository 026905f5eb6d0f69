from itertools import takewhile

import numpy as np
import pytest

from hopweave.errors import HopweaveError
from hopweave.phy.frame import BIT_US, HEADER_BURST_BITS, SLOT_HZ, CodingRate
from hopweave.phy.header import Header
from hopweave.phy.packet import encode_packet
from hopweave.v1 import feed_pb2
from hopweave.wire.feed import Bursts
from hopweave_sim.feed import playback as playback_module
from hopweave_sim.feed.playback import Playback
from hopweave_sim.feed.segments import TICK_US, cut_segments
from hopweave_sim.traffic import batching
from tests.sim.scenarios import short_packets, simulation

EPOCH_US = 1_800_000_000_000_000
LAST_TICK = 300


def small(**table):
    gateways = {"count": 3, **table.pop("gateways", {})}
    channel = {"load_mbps": 0.3, **table.pop("channel", {})}
    traffic = short_packets(15, channels=3)
    return simulation(duration_s=4, gateways=gateways, traffic=traffic, channel=channel, **table)


def loaded(run, from_tick=0, keep_ticks=1000):
    playback = Playback(len(run.gateways), from_tick=from_tick, keep_ticks=keep_ticks)
    for segment in takewhile(
        lambda segment: segment.from_tick < LAST_TICK, cut_segments(run, from_tick)
    ):
        playback.load(segment)
    return playback


def play(playback, gateway, ticks=range(LAST_TICK + 1)):
    """Each frame as its watermark and its bursts."""
    frames = [data for tick in ticks for data in playback.frames(gateway, tick, EPOCH_US)]
    messages = [feed_pb2.Bursts.FromString(data[4:]) for data in frames]
    return [(message.clock_us, Bursts.read(message)) for message in messages]


def joined(frames):
    return Bursts.concatenate([bursts for _, bursts in frames])


def rows(bursts):
    columns = (bursts.start_us, bursts.frequency_hz, bursts.bit_count)
    return list(zip(*(c.tolist() for c in columns), map(bytes, bursts.bits), strict=True))


@pytest.mark.parametrize("model", ["field", "explicit"])
def test_a_gateway_gets_exactly_the_encoders_bursts_that_it_heard(monkeypatch, model):
    monkeypatch.setattr(batching, "_USUAL_LINKS", 200)
    run, expected = small(channel={"model": model, "capture": False}), []
    for chunk in run.chunks():
        packets = chunk.packets
        for row, payload in enumerate(run.payloads(packets)):
            air = encode_packet(
                payload,
                coding_rate=CodingRate.CR_1_3,
                width_slots=280,
                grid_step=8,
                replicas=3,
                hop_id=int(Header.of(packets.word[row]).hop_id),
                grid_offset=int(packets.grid_offset[row]),
            )
            expected += [
                (
                    EPOCH_US + packets.payload_start_us[row] + air.offsets_us[n],
                    round(packets.channel_hz[row] + air.slots[n] * SLOT_HZ),
                    len(air.bursts[n]),
                    np.packbits(air.bursts[n]).tobytes().ljust(15, b"\0"),
                )
                for n in np.flatnonzero(chunk.heard[chunk.bursts.packet == row, 1])
            ]
    assert len(expected) > 100
    assert sorted(rows(joined(play(loaded(run), 1)))) == sorted(expected)


def test_bursts_come_in_order_of_their_ends_between_one_watermark_and_the_next():
    previous_us = 0
    for clock_us, bursts in play(loaded(small(gateways={"clock_error_ms": 4})), 0):
        assert np.all(np.diff([previous_us + 1, *bursts.end_us, clock_us]) >= 0)
        assert np.all(clock_us - bursts.end_us < TICK_US)
        previous_us = clock_us
    assert previous_us > EPOCH_US + 5e6


def test_a_frame_follows_bursts_at_once_and_heartbeats_fill_the_silence():
    frames = play(loaded(small()), 0)
    gaps_us = np.diff([clock_us for clock_us, _ in frames])
    had_bursts = np.array([len(bursts) > 0 for _, bursts in frames[:-1]])
    assert set(gaps_us[had_bursts]) == {TICK_US}
    assert 200_000 < gaps_us[-1] == gaps_us.max() <= 250_000


def test_a_gateway_that_catches_up_gets_the_same_bursts_in_frames_of_bounded_size(monkeypatch):
    monkeypatch.setattr(playback_module, "_FRAME_ROWS", 20)
    at_once = play(loaded(small()), 0, [LAST_TICK])
    assert rows(joined(at_once)) == rows(joined(play(loaded(small()), 0)))
    assert max(len(bursts) for _, bursts in at_once) <= 20


def test_a_restart_repeats_the_same_bursts_with_the_same_bit_errors():
    run = small(channel={"bit_error_rate": 0.05})
    whole = joined(play(loaded(run), 2))
    tail = whole[whole.end_us > EPOCH_US + 150 * TICK_US]
    assert 0 < len(tail) < len(whole)
    assert rows(joined(play(loaded(run, from_tick=150), 2))) == rows(tail)


def test_bursts_that_an_absent_gateway_never_collects_are_shed_and_counted():
    everything = [len(joined(play(loaded(small()), gateway))) for gateway in range(3)]
    playback, shed, received = loaded(small(), keep_ticks=50), 0, 0
    for tick in range(LAST_TICK + 1):
        received += sum(len(b) for gateway in (0, 1) for _, b in play(playback, gateway, [tick]))
        shed += playback.expire(tick)
    playback.rewind(2)
    assert received == everything[0] + everything[1]
    assert shed > 0
    assert shed + len(joined(play(playback, 2, [LAST_TICK]))) == everything[2]


def test_clocks_are_no_further_apart_than_the_scenario_says():
    errors_us = simulation(gateways={"count": 200, "clock_error_ms": 1}).clocks.errors_us(0)
    assert 950 < np.ptp(errors_us) <= 1000


def test_a_clock_fault_shifts_one_gateway_for_as_long_as_it_lasts():
    fault = {"kind": "clock", "gateway": 1, "at_s": 1.5, "for_s": 2, "error_ms": 7}

    def shifts_us(gateway):
        true, off = (joined(play(loaded(run), gateway)) for run in (small(), small(faults=[fault])))
        return off.start_us - true.start_us, (true.end_us - EPOCH_US) / 1e6

    shift_us, end_s = shifts_us(1)
    assert np.array_equal(shift_us, 7000 * ((end_s > 1.5) & (end_s <= 3.5)))
    assert shift_us.any()
    assert not shifts_us(0)[0].any()


def test_a_clock_fault_on_a_gateway_that_does_not_exist_is_refused():
    with pytest.raises(HopweaveError, match="numbered 0 to 2"):
        small(faults=[{"kind": "clock", "gateway": 3, "at_s": 1, "error_ms": 7}])


def test_bits_turn_at_the_stated_rate_and_soft_bits_doubt_those_most():
    clean = joined(play(loaded(small()), 0))
    noisy = joined(play(loaded(small(channel={"bit_error_rate": 0.05, "soft_bits": True})), 0))
    assert clean.soft_bits is None
    sent, got = (np.unpackbits(b.bits, axis=1, count=HEADER_BURST_BITS) for b in (clean, noisy))
    exists = np.arange(HEADER_BURST_BITS) < (clean.end_us - clean.start_us)[:, None] // BIT_US
    assert (sent != got)[exists].mean() == pytest.approx(0.05, abs=0.008)
    assert np.array_equal(np.sign(noisy.soft_bits), np.where(exists, 2 * got.astype(int) - 1, 0))
    confidence = np.abs(noisy.soft_bits)
    assert confidence[sent != got].mean() < confidence[exists].mean() / 2
