import json
from collections import Counter

import numpy as np
import pytest
from chirpstack_api import integration
from google.protobuf.json_format import MessageToJson

from hopweave.errors import HopweaveError
from hopweave_sim.files.text import FileError
from hopweave_sim.files.traffic import read_traffic


def test_balloon_log_has_2033_uplinks(shared):
    log = read_traffic(shared / "data/balloon-uplinks.json", region="EU868", origin=None)
    assert (len(log.time_us), log.skipped, log.time_us[-1]) == (2033, 0, 8_915_673_000)
    assert Counter(log.data_rate)["EU868/DR8"] == 514
    assert len(set(log.dev_addr)) == 4


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [
        ("time", "2024-05-24T08:20:45Z", "2024-05-24T10:20:46.500+02:00"),
        ("time", "2024-05-24T08:20:45.000000001Z", "2024-05-24t08:20:46,5z"),
        ("time", "2024-05-24 08:20:45 UTC", "1716538846.5"),
        ("Date/Time", "2024/05/24 8:20:45", "2024/05/24 8:20:46.5"),
        ("time", "31.05.2024 23:59:59", "01.06.2024 00:00:00,5"),
        ("time", "5/12/2024 11:59:59 PM", "5/13/2024 12:00:00.5 AM"),
        ("time", "05/06/2024 10:00:00", "05/06/2024 10:00:01.5"),
        ("date;time", "2024-05-24;23:59:59", "2024-05-25;00:00:00.5"),
        ("timestamp", "1716538845", "1716538846,5"),
        ("ts", "1716538845000", "1716538846500"),
        ("timestamp", "1716538845000000", "1716538846500000"),
        ("timestamp", "1716538845000000001", "1716538846500000001"),
        ("Time (ms)", "200", "1700"),
        ("time_s", "45000", "45001.5"),
        ("t", "0", "1.5"),
    ],
)
def test_every_form_of_time_gives_the_same_gap(read, column, first, second):
    assert read(f"{column};dr\n{first};8\n{second};8\n").time_us.tolist() == [0, 1_500_000]


def test_rows_are_sorted_by_time_and_ties_keep_their_order(read):
    log = read("time,dr,fcnt\n9,8,1\n5,9,3\n5,10,2\n")
    assert log.time_us.tolist() == [0, 0, 4_000_000]
    assert log.frame_counter.tolist() == [3, 2, 1]
    assert log.data_rate == ["EU868/DR9", "EU868/DR10", "EU868/DR8"]


def test_table_json_and_json_lines_agree(read):
    row = {"Time": 3, "DevAddr": "0012E345", "FCnt": 7, "Data Rate": "dr9", "Freq": 868.1}
    row |= {"TX power (dBm)": 13.5, "payload": "40ff", "x": 100, "y": -50.5}
    table = "\n".join(";".join(map(str, part)).replace(".", ",") for part in (row, row.values()))
    wrapped = {"timestamp": 0, "data": [row]}
    with_receptions = row | {"gateways": [{"time": 4}, {"time": 5}]}
    for content in (table, *map(json.dumps, (row, [row], wrapped, with_receptions))):
        log = read(content)
        assert (log.data_rate, log.payload) == (["EU868/DR9"], [b"\x40\xff"])
        numbers = log.dev_addr, log.frame_counter, log.frequency_hz, log.payload_bytes
        assert np.concatenate(numbers).tolist() == [0x12E345, 7, 868_100_000, 2]
        assert (log.tx_power_dbm[0], log.x_m[0], log.y_m[0]) == (13.5, 100, -50.5)


def test_what_the_log_leaves_out_is_marked_unknown(read):
    log = read("time,dr,dev_addr,payload\n1,8,NA,\n")
    assert (log.dev_addr[0], log.frame_counter[0], log.payload) == (-1, -1, [None])
    assert (log.payload_bytes[0], log.frequency_hz[0]) == (0, 0)
    assert np.isnan([log.tx_power_dbm, log.x_m, log.y_m]).all()


@pytest.mark.parametrize(
    ("columns", "values", "region", "name"),
    [
        ("dr", "5", "us915", "US915/DR5"),
        ("dr", "8.0", None, "EU868/DR8"),
        ("data_rate", "us915/dr6", "EU868", "US915/DR6"),
        ("dr,region", "DR7,AU_915_928_FSB_2", None, "AU915/DR7"),
        ("dr,modulation", "5,LR_FHSS", None, "US915/DR5"),
        ("modu,datr,codr", "LR-FHSS,M0CW336,4/6", None, "EU868/DR11"),
        ("channel_width,coding_rate", "1523000,CR_2_6", "AU915", "AU915/DR7"),
    ],
)
def test_data_rates_are_known_by_any_spelling(read, columns, values, region, name):
    assert read(f"time,{columns}\n1,{values}\n", region).data_rate == [name]


def test_rows_that_are_not_lr_fhss_are_skipped_and_counted(read, caplog):
    log = read("time,dr\n1,SF7BW125\n2,DR5\n3,DR8\n4,50000\n5,\n", "EU868")
    assert (log.time_us.tolist(), log.skipped) == ([0], 4)
    assert "line 2: not LR-FHSS" in caplog.text


def test_log_with_no_data_rate_takes_the_one_given(read):
    assert read("time\n1\n2\n", data_rate="DR9").data_rate == ["EU868/DR9"] * 2


def test_chirpstack_events_give_the_frame_length(read):
    def event(modulation):
        message = integration.UplinkEvent(
            time={"seconds": 1716538845},
            device_info={"dev_eui": "0101010101010101"},
            dev_addr="00189440",
            data=bytes.fromhex("d76df8"),  # "1234" in Base64, which looks like hex.
            tx_info={"frequency": 868_300_000, "modulation": modulation},
        )
        return MessageToJson(message)

    lr_fhss = {"lr_fhss": {"operating_channel_width": 137_000, "code_rate": "CR_4_6"}}
    log = read(event(lr_fhss) + "\n" + event({"lora": {"spreading_factor": 7}}))
    assert (log.data_rate, log.skipped, log.frequency_hz[0]) == (["EU868/DR9"], 1, 868_300_000)
    assert (log.payload, log.payload_bytes[0]) == ([None], 3 + 13)


def test_things_stack_messages_are_read_and_joins_skipped(read):
    rate = {"lrfhss": {"operating_channel_width": 336_000, "coding_rate": "1/3"}}
    join = {"received_at": "2024-05-24T08:20:45.1Z", "end_device_ids": {"dev_addr": "260B0001"}}
    message = {"f_cnt": 9, "frm_payload": "AQI=", "settings": {"data_rate": rate}}
    lines = [{"result": join}, {"result": join | {"uplink_message": message}}]
    log = read("\n".join(map(json.dumps, lines)))
    assert (log.data_rate, log.skipped) == (["EU868/DR10"], 1)
    assert (log.dev_addr[0], log.frame_counter[0], log.payload_bytes[0]) == (0x260B0001, 9, 15)


def test_whole_column_decides_between_hex_and_base64(read):
    log = read("time,dr,payload\n1,8,QP8=\n2,8,AAAA\n3,8,QP-_\n")
    assert log.payload == [b"\x40\xff", bytes(3), b"\x40\xff\xbf"]


def test_degrees_are_measured_from_the_gateways_origin(read, caplog):
    content = "time,dr,lat,lon\n1,8,47.01,8\n2,8,0,0\n"
    log = read(content, origin=(47, 8))
    assert (log.x_m[0], log.y_m[0]) == pytest.approx((0, 1111.95), abs=0.01)
    assert np.isnan(log.x_m[1])
    assert np.isnan(read(content).x_m).all()
    assert "positions in degrees are not used" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dr,size\n8,10\n", "line 1: no header with a time column"),
        ("time,dr\n", "no uplinks"),
        ("time\n1\n", "line 2: no data rate"),
        ("time,dr\n1,SF7BW125\n", "no row is LR-FHSS"),
        ("time,dr\n1,8\n,8\n", "line 3: this uplink has no time"),
        ("time,dr\nnoon,8\n", "line 2: time 'noon' is not a time"),
        ("time,dr\n2024-05-24,8\n", "no time of day"),
        ("time,dr\n01/02/2024 10:00,8\n02/02/2024 10:00,8\n", "line 2: .*day or the month"),
        ("time,dr\n2024-05-24T08:00Z,8\n2024-05-24T09:00,8\n", "line 3: .*no zone"),
        ("time,dr\n1716538845,8\n12,8\n", "line 3: .*since the start"),
        ("time,dr\n1.71654E+12,8\n", "lost digits"),
        ("time,dr\n45436.3477,8\n", "a spreadsheet's days"),
        ("time_ms,dr\n1716538845,8\n", "a larger unit"),
        ("time_s,dr\n1716538845000,8\n", "too large"),
        ("time,dr\n1,5\n", "line 2: .*set traffic.region"),
        ("time,dr\n1,fast\n", "not a data rate"),
        ("time,datr\n1,M0CW137\n", "EU868/DR8 or EU868/DR9"),
        ("time,dr,coding_rate\n1,8,4/6\n", "does not go with dr 8"),
        ("time,dr,dev_addr\n1,8,2.6E+07\n", "8 hex digits"),
        ("time,dr,fcnt\n1,8,-1\n", "whole number"),
        ("time,dr,payload\n1,8,40ff\n2,8,40ff\n3,8,4Off\n", "line 4: .*hex"),
        ("time,dr,size\n1,8,64\n", "EU868/DR8 carries 63"),
    ],
)
def test_bad_logs_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


def test_unknown_region_is_refused(read):
    with pytest.raises(HopweaveError, match="use AU915, EU868, US915"):
        read("time,dr\n1,8\n", "AS923")
