import json
import math

import pytest
from chirpstack_api import gw

from hopweave.phy.data_rates import data_rate
from hopweave.v1.forwarding_pb2 import Status
from hopweave_controller.outputs.chirpstack import conn_state, stats_event, uplink_event
from hopweave_controller.outputs.gateway_stats import StatsSchedule
from hopweave_controller.outputs.semtech import stat_datagram
from tests.outputs.pooled import END_US, OFFLINE, RECEPTION, ROOF, TOWER, ZURICH

OTHER = RECEPTION._replace(channel_hz=868_300_000, data_rate=data_rate("DR11"))


def reports(schedule, now_s):
    taken = [schedule.take(eui, now_s) for eui in schedule.due(now_s, 99)]
    return [(one.gateway_eui, one.online, one.changed, one.receptions) for one in taken]


def report(status, *receptions):
    schedule = StatsSchedule(30)
    schedule.note(ROOF, status)
    schedule.count(receptions, 0)
    return schedule.take(ROOF, 0)


def test_a_gateway_is_reported_on_arriving_every_interval_and_once_on_leaving():
    schedule = StatsSchedule(30)
    schedule.note(ROOF, ZURICH)
    assert reports(schedule, 0) == [(ROOF, True, True, 0)]
    schedule.note(ROOF, ZURICH)
    schedule.count([RECEPTION] * 2, 10)
    assert (reports(schedule, 29.9), reports(schedule, 30)) == ([], [(ROOF, True, False, 2)])
    schedule.count([RECEPTION], 31)
    schedule.note(ROOF, OFFLINE)
    assert (reports(schedule, 32), reports(schedule, 999)) == ([(ROOF, False, True, 1)], [])


def test_a_change_goes_ahead_of_reports_that_are_not_due():
    schedule = StatsSchedule(30)
    schedule.note(ROOF, ZURICH)
    reports(schedule, 0)
    schedule.note(TOWER, Status(online=True))
    assert reports(schedule, 1) == [(TOWER, True, True, 0)]
    schedule.repeat_states()
    assert sorted(reports(schedule, 2)) == [(ROOF, True, True, 0), (TOWER, True, True, 0)]


def test_a_gateway_without_a_status_is_counted_and_given_no_state():
    schedule = StatsSchedule(30)
    schedule.count([RECEPTION], 5)
    assert (reports(schedule, 35), reports(schedule, 999)) == ([(ROOF, None, False, 1)], [])


@pytest.mark.parametrize(("interval_s", "kept"), [(0, 0), (30, 3)])
def test_nothing_is_kept_beyond_the_capacity_or_with_statistics_off(interval_s, kept):
    schedule = StatsSchedule(interval_s, capacity=3)
    for eui in range(5):
        schedule.note(eui, ZURICH)
    schedule.count([RECEPTION], 0)
    assert len(reports(schedule, 999)) == kept


@pytest.mark.parametrize(
    "given",
    [{"x_m": 5, "y_m": 5}, {"latitude": 4}]
    + [{"latitude": bad, "longitude": 8} for bad in (91, math.nan, math.inf)],
)
def test_a_position_that_is_no_place_on_a_map_is_left_out(given):
    stats = report(Status(online=True, position=given))
    assert not gw.GatewayStats.FromString(stats_event(stats, END_US)).HasField("location")
    assert "lati" not in json.loads(stat_datagram(stats, 1, END_US)[12:])["stat"]


def test_statistics_and_states_are_what_chirpstacks_package_writes():
    def modulation(reception):
        return gw.UplinkFrame.FromString(uplink_event(reception)).tx_info.modulation

    theirs = gw.GatewayStats(
        gateway_id="0016c001ff10a235",
        time={"seconds": 1_700_000_000, "nanos": 123_456_000},
        location={"latitude": 47.37, "longitude": 8.54},
        rx_packets_received=3,
        rx_packets_received_ok=3,
        rx_packets_per_frequency={868_100_000: 2, 868_300_000: 1},
        rx_packets_per_modulation=[
            {"modulation": modulation(RECEPTION), "count": 2},
            {"modulation": modulation(OTHER), "count": 1},
        ],
    )
    ours = stats_event(report(ZURICH, RECEPTION, OTHER, RECEPTION), END_US)
    assert gw.GatewayStats.FromString(ours) == theirs
    for online, state in ((True, "ONLINE"), (False, "OFFLINE")):
        theirs = gw.ConnState(gateway_id="0016c001ff10a235", state=state)
        assert conn_state(ROOF, online=online) == theirs.SerializeToString()


def test_a_stat_datagram_has_the_fields_and_types_that_servers_parse():
    stats = report(ZURICH, *[RECEPTION] * 5)
    stats.forwarded, stats.datagrams, stats.acknowledged = 4, 3, 2
    assert stat_datagram(stats, 0x1234, END_US) == bytes.fromhex("02123400 0016c001ff10a235") + (
        b'{"stat":{"time":"2023-11-14 22:13:20 GMT","lati":47.37,"long":8.54,'
        b'"rxnb":5,"rxok":5,"rxfw":4,"ackr":66.7,"dwnb":0,"txnb":0}}'
    )
