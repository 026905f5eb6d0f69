import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hopweave.phy.frame import FRAGMENT_US, HEADER_US
from hopweave.v1.forwarding_pb2 import Command, Correction, Hello, Receipt, Report, Status
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.forwarding import Packets
from hopweave.wire.packed import pack_fragments, pack_headers
from hopweave_lab.harness.mqtt_frames import CONNECT, PINGREQ, Frame
from hopweave_lab.harness.sample import SamplePacket
from hopweave_lab.harness.tcp_counts import Flow, Segments
from hopweave_lab.traffic.backhaul.latency import percentiles_ms
from hopweave_lab.traffic.backhaul.true_times import TrueTimes
from hopweave_sim.scenario import Scenario
from hopweave_sim.simulation import Simulation
from tests.traffic.frames import (
    FRAMING_BYTES,
    TOPICS,
    account,
    acknowledgement,
    command,
    publish,
    report,
)

START_US = 1_800_000_000_000_000
PACKET = SamplePacket(payload=bytes(58), payload_start_us=START_US)
LATER = SamplePacket(payload=bytes(58), payload_start_us=START_US + 100_000_000)


def uplink(packet=PACKET, *, number=7, decoded_us, fragments=range(12), foreign=()):
    message = Uplink(id=f"{packet.payload_start_us}", decoded_us=decoded_us)
    sent = message.transmission
    sent.packet, sent.word = number, packet.air.word
    sent.payload_start_us, sent.end_us = packet.payload_start_us, packet.end_us
    message.copies.fragment = bytes([255, *fragments])
    message.copies.foreign = bytes([0, *(n in foreign for n in fragments)])
    return message


def test_an_empty_run_costs_nothing_and_has_no_latencies():
    summary = json.loads(json.dumps(account([]), allow_nan=False))
    backhaul = summary["backhaul"]
    assert (backhaul["bytes"], backhaul["bytes_per_delivered_packet"]) == (0, None)
    assert [entry["bytes"] for entry in backhaul["by_gateway"].values()] == [0, 0]
    assert not any(backhaul["waste"].values())
    assert {value for of in summary["latency_ms"].values() for value in of.values()} == {None}


def test_a_fragment_is_six_coded_bytes_among_its_columns_and_framing():
    kinds = account([report(fragments=PACKET.fragments(7, [0, 1, 2]))])["backhaul"]["by_kind"]
    columns, tags_and_lengths = 3 * (4 + 1 + 2 + 2 + 1), 2 * 7
    assert kinds["fragment"] == {
        "messages": 1,
        "items": 3,
        "bytes": 18 + columns + tags_and_lengths + FRAMING_BYTES,
        "by_layer": {
            "coded_bits": 18,
            "protobuf": columns + tags_and_lengths,
            "mqtt": FRAMING_BYTES,
        },
    }


def test_kinds_in_one_message_keep_their_own_fields_and_share_the_framing_by_size():
    tables = {
        "headers": PACKET.header(),
        "fragments": PACKET.fragments(7, range(31)),
        "packets": Packets(PACKET.header(), [PACKET.payload], [bytes(4)]),
    }
    mixed = report(**tables)
    backhaul = account([mixed])["backhaul"]
    for field, table in tables.items():
        entry, own = backhaul["by_kind"][field[:-1]], len(report(**{field: table}).payload)
        assert entry["bytes"] - entry["by_layer"]["mqtt"] == own
        share = FRAMING_BYTES * own / len(mixed.payload)
        assert entry["by_layer"]["mqtt"] == pytest.approx(share, abs=2)
    assert backhaul["by_kind"]["packet"]["by_layer"]["coded_bits"] == 4 + 58
    assert (backhaul["messages"], backhaul["bytes"]) == (1, mixed.size)


GATEWAYS = st.integers(0, 3)
FRAMES = st.one_of(
    st.builds(publish, st.binary(max_size=12), up=st.booleans(), gateway=GATEWAYS),
    st.builds(
        report,
        headers=st.sampled_from([None, PACKET.header()]),
        fragments=st.sampled_from([None, PACKET.fragments(7, range(20)), PACKET.fragments(9, [1])]),
        wants_orders=st.booleans(),
        gateway=GATEWAYS,
    ),
    st.builds(
        command,
        orders=st.sampled_from([None, PACKET.order(7)]),
        releases=st.lists(st.integers(0, 9), max_size=40),
        resync=st.booleans(),
        gateway=GATEWAYS,
    ),
    st.builds(Frame, st.just(0), GATEWAYS, st.booleans(), st.integers(4, 15), st.integers(2, 99)),
)


@given(st.lists(FRAMES, max_size=30))
def test_every_breakdown_adds_up_to_the_bytes_that_crossed(frames):
    backhaul, total = account(frames)["backhaul"], sum(frame.size for frame in frames)
    assert backhaul["bytes"] == sum(backhaul["by_layer"].values()) == total
    assert backhaul["traffic"]["bytes"] + backhaul["standing"]["bytes"] == total
    for breakdown in ("by_kind", "by_direction", "by_gateway"):
        assert sum(entry["bytes"] for entry in backhaul[breakdown].values()) == total
    assert backhaul["by_direction"]["up"]["messages"] == sum(frame.up for frame in frames)
    assert all(min(entry["by_layer"].values()) >= 0 for entry in backhaul["by_kind"].values())


def test_an_unreadable_message_is_counted_as_other():
    ragged = report(fragments=PACKET.fragments(7, [0])).payload.replace(b"\x12\x01", b"\x3a\x01")
    frames = [publish(b"\xff", up=True), publish(ragged, up=True), publish(b"", up=False)]
    assert account(frames)["backhaul"]["by_kind"]["other"]["messages"] == 3


def test_standing_bytes_and_their_acknowledgements_are_kept_apart_from_the_traffic():
    status = publish(Status(online=True).SerializeToString(), up=True, topic=TOPICS.status(1))
    resync, order = command(resync=True, packet_id=2), command(orders=PACKET.order(7))
    published = [status, order, resync]
    idle = [Frame(0, 1, True, CONNECT, 90), Frame(0, 1, True, PINGREQ, 2)]
    backhaul = account([*idle, *published, *map(acknowledgement, published)])["backhaul"]
    assert (backhaul["traffic"]["bytes"], backhaul["traffic"]["messages"]) == (order.size + 4, 2)
    assert backhaul["standing"]["bytes"] == 92 + status.size + resync.size + 8
    assert (backhaul["by_kind"]["status"]["bytes"], backhaul["connections"]) == (status.size, 1)


def test_the_tcp_ip_estimate_charges_each_segment_and_says_what_it_is():
    frames = [publish(bytes(2000), up=True), Frame(0, 1, True, PINGREQ, 2)]
    backhaul = account(frames)["backhaul"]
    assert backhaul["tcp_ip_estimate"]["bytes"] == backhaul["bytes"] + 3 * (52 + 26)
    assert "not a measurement" in backhaul["tcp_ip_estimate"]["method"]


def test_waste_counts_copies_late_fragments_and_fruitless_orders():
    frames = [
        *(command(orders=PACKET.order(7), gateway=gateway, time_us=10) for gateway in (1, 2, 3)),
        command(orders=LATER.order(8), gateway=1, time_us=10),
        report(fragments=PACKET.fragments(7, [0, 1, 2]), gateway=1, time_us=20),
        report(fragments=PACKET.fragments(7, [1, 2, 3, 4]), gateway=2, time_us=40),
        report(fragments=PACKET.fragments(99, [1, 1]), gateway=3, time_us=40),
    ]
    assert account(frames, [uplink(decoded_us=30)])["backhaul"]["waste"] == {
        "duplicate_fragments": 2,
        "fragments_after_decoding": 4,
        "orders_without_fragments": 2,
        "orders_without_uplink": 1,
    }


def test_a_number_that_is_used_again_names_another_packet():
    frames = [
        command(orders=PACKET.order(7), time_us=10),
        report(fragments=PACKET.fragments(7, [0, 1]), time_us=20),
        command(orders=LATER.order(7), time_us=100),
        report(fragments=LATER.fragments(7, [0, 1]), time_us=110),
    ]
    uplinks = [uplink(decoded_us=30), uplink(LATER, decoded_us=120)]
    assert not any(account(frames, uplinks)["backhaul"]["waste"].values())


def test_an_order_is_timed_from_its_first_header_though_a_resync_repeats_both():
    heard_us = START_US - 2 * HEADER_US
    skewed = SamplePacket(payload=PACKET.payload, payload_start_us=START_US + 1500)
    frames = [
        report(headers=LATER.header(), time_us=heard_us),
        report(headers=PACKET.header(countdown=2), time_us=heard_us + 50_000),
        command(orders=skewed.order(7), gateway=2, time_us=heard_us + 120_000),
        report(headers=PACKET.header(), time_us=heard_us + 5_000_000),
        command(orders=skewed.order(7), time_us=heard_us + 5_100_000),
    ]
    latency_ms = account(frames)["latency_ms"]
    assert set(latency_ms["header_to_order"].values()) == {120}
    assert set(latency_ms["header_report_to_order"].values()) == {70}


def test_an_uplink_is_timed_from_the_fragment_that_made_enough_and_a_replay_is_not():
    # DR5 needs 11 of its 31 fragments. Fragment 3 is another packet's, so the 11th is number 11.
    arrived_us = START_US + 12 * FRAGMENT_US + 80_000
    first = uplink(decoded_us=arrived_us - 1000, fragments=[0, *range(13)], foreign=[3])
    latency_ms = account([], [first, first], [arrived_us, arrived_us + 9_000_000])["latency_ms"]
    assert set(latency_ms["enough_fragments_to_uplink"].values()) == {80}
    early_ms = (arrived_us - PACKET.end_us) / 1000
    assert latency_ms["packet_end_to_uplink"]["max"] == pytest.approx(early_ms, abs=0.05)


def test_a_percentile_is_a_delay_that_occurred():
    delays_us = [1000 * n for n in range(1, 201)]
    assert percentiles_ms(delays_us) == {"p50": 100, "p90": 180, "p99": 198, "max": 200}


def test_packed_rows_are_counted_by_kind_at_their_packed_size():
    whole = Packets(PACKET.header(), [PACKET.payload], [bytes(4)])
    blocks = {
        "packet": pack_headers(PACKET.header()[:0], whole),
        "fragment": pack_fragments(PACKET.fragments(7, range(5))),
    }
    frame = publish(
        Report(packed=b"".join(blocks.values()), sequence=9).SerializeToString(), up=True
    )
    kinds = account([frame])["backhaul"]["by_kind"]
    for kind, block in blocks.items():
        unframed = kinds[kind]["bytes"] - kinds[kind]["by_layer"]["mqtt"]
        assert unframed == pytest.approx(len(block) + 1, abs=2)
    assert (kinds["packet"]["items"], kinds["fragment"]["items"]) == (1, 5)
    assert kinds["fragment"]["by_layer"]["coded_bits"] == 30
    assert kinds["repair"]["by_layer"]["protobuf"] == 2
    assert sum(entry["bytes"] for entry in kinds.values()) == frame.size


def test_calibration_and_repair_have_their_own_bytes_and_are_not_traffic():
    hello = publish(Report(hello=Hello(session=5)).SerializeToString(), up=True)
    receipt = publish(Command(receipt=Receipt(session=5)).SerializeToString(), up=False)
    correction = publish(Command(correction=Correction(at_us=9)).SerializeToString(), up=False)
    backhaul = account([hello, receipt, correction])["backhaul"]
    assert backhaul["by_kind"]["repair"]["bytes"] == hello.size + receipt.size
    assert backhaul["by_kind"]["calibration"]["bytes"] == correction.size
    assert backhaul["standing"]["bytes"] == backhaul["bytes"]


def test_ip_bytes_are_counted_or_else_called_an_estimate():
    ping = Frame(0, 1, True, PINGREQ, 2)
    counted = Segments(0, Flow(2, 1, 2, 104), Flow(1, 1, 2, 52), False)
    ip = account([ping, counted, counted])["backhaul"]["ip"]
    assert (ip["measured"], ip["bytes"], ip["segments"]) == (True, 320, 6)
    assert ip["by_direction"]["up"]["segments_without_data"] == 2
    ip = account([ping])["backhaul"]["ip"]
    assert (ip["measured"], ip["bytes"], ip["segments"]) == (False, 80, None)
    assert "not a measurement" in ip["method"]


def true_times(end_us, delivered, packet_of_uplink, **gateways):
    scenario = Scenario.model_validate({"duration_s": 40, "gateways": {"count": 2, **gateways}})
    arrays = np.array(end_us), np.array(delivered), np.array(packet_of_uplink, int)
    return TrueTimes(Simulation(scenario), START_US - 20_000_000, *arrays)


def test_latencies_are_in_true_time_whatever_the_clocks_say():
    truth = true_times([PACKET.end_us], [True], [-1, 0], clock_error_ms=1000, clock_drift_ppm=100)
    ahead_us = int(truth.simulation.clocks.errors_us(20_000_000)[1])
    assert abs(ahead_us) > 10_000
    by_radio, first, revised = (
        SamplePacket(payload=PACKET.payload, payload_start_us=START_US + error_us)
        for error_us in (ahead_us, ahead_us, -300_000)
    )
    eui, ended_us = truth.simulation.gateways.euis[1], PACKET.end_us
    frames = [
        report(headers=by_radio.header(countdown=0), gateway=eui, time_us=START_US + 50_000),
        command(orders=first.order(7), gateway=eui, time_us=START_US + 120_000),
        command(orders=revised.order(7), gateway=eui, time_us=START_US + 900_000),
    ]
    uplinks = [uplink(LATER, number=9, decoded_us=1), uplink(revised, decoded_us=ended_us + 80_000)]
    summary = account(frames, uplinks, truth=truth)
    assert set(summary["latency_ms"]["packet_end_to_uplink"].values()) == {80}
    assert set(summary["latency_ms"]["header_to_order"].values()) == {120}
    assert summary["backhaul"]["waste"]["orders_without_uplink"] == 0


def test_a_month_is_made_of_the_steady_part_without_start_up_or_draining():
    def at(second):
        return START_US + (second - 20) * 1_000_000

    truth = true_times([at(5), at(15), at(25), at(41)], [True, True, False, True], [])
    counted = [Segments(at(s), Flow(1, 1, 48, 52), Flow(), False) for s in (-2, 9, 11, 39, 42)]
    steady = account(counted, truth=truth)["backhaul"]["steady"]
    assert (steady["from_s"], steady["sent"], steady["delivered"]) == (10, 2, 1)
    windows_a_month = 86_400
    assert steady["megabytes_per_gateway_month"] == 200 / 2 * windows_a_month / 1e6
    assert steady["delivered_per_gateway_month"] == windows_a_month / 2
