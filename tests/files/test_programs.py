"""The same two uplinks must come out of every program's log, however it was saved."""

import csv
import io
import json

import pytest

from hopweave_sim.files.description import kind_of
from hopweave_sim.files.text import FileError
from tests.files import messages as m
from tests.files.messages import UPLINKS, lines

FIRST, SECOND = UPLINKS
PROGRAMS = {
    "chirpstack 4 event": (m.chirpstack_4_event, "ChirpStack 4 events"),
    "chirpstack 4 event in snake case": (
        lambda sent: m.chirpstack_4_event(sent, preserving_proto_field_name=True),
        "ChirpStack 4 events",
    ),
    "chirpstack 4 frame": (m.chirpstack_4_frame, "ChirpStack 4 frames"),
    "chirpstack 4 web frame": (m.chirpstack_4_web_frame, "ChirpStack 4 frames"),
    "chirpstack 3 event": (m.chirpstack_3_event, "ChirpStack 3 events"),
    "chirpstack 3 web frame": (m.chirpstack_3_web_frame, "ChirpStack 3 frames"),
    "things stack message": (m.things_stack_message, "The Things Stack application messages"),
    "things stack uplink": (m.things_stack_uplink, "The Things Stack gateway uplinks"),
    "things stack event": (
        lambda sent: m.things_stack_event(
            "gs.up.receive", sent, {"message": m.things_stack_uplink(sent)}
        ),
        "The Things Stack events",
    ),
    "semtech": (lambda sent: {"rxpk": [m.rxpk(sent)]}, "Semtech packet forwarder"),
    "lorawan-server": (m.lorawan_server_frame, "lorawan-server"),
}


def table(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(key for row in rows for key in row))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


WRAPPINGS = {
    "json lines": lines,
    "list, newest first": lambda found: json.dumps(found[::-1], indent=2),
    "results": lambda found: lines({"result": message} for message in found),
    "keyed": lambda found: json.dumps({"all": dict(zip("ab", found, strict=True))}),
    "topics": lambda found: lines(found, "eu868/some/topic/up "),
    "log": lambda found: "[up] ready\n" + lines(found, "\x1b[34mINFO\x1b[0m [a] got: ") + "bye",
    "indented after text": lambda found: "".join(f"up {json.dumps(f, indent=1)}\n" for f in found),
    "mosquitto's json": lambda found: lines(
        {"tst": "2025-01-01T00:00:00Z", "payloadlen": 999, "payload": json.dumps(f)} for f in found
    ),
    "docker's log": lambda found: lines(
        {"log": f"up: {json.dumps(f)}\n", "time": 5} for f in found
    ),
    "elasticsearch": lambda found: json.dumps(
        {"took": 1, "hits": {"hits": [{"_id": "a", "_source": message} for message in found]}}
    ),
    "a table's cell": lambda found: table([{"time": 5, "message": json.dumps(f)} for f in found]),
    "a table's only cell": lambda found: table([{"message": json.dumps(f)} for f in found]),
    "pandas": lambda found: table([m.flat(message, index=True) for message in found]),
    "kibana": lambda found: table([m.flat(message, "json.", index=False) for message in found]),
}


def assert_both_uplinks(log):
    assert log.time_us.tolist() == [0, 12_500_000]
    assert log.data_rate == ["EU868/DR9"] * 2
    assert log.payload_bytes.tolist() == [16, 19]
    assert log.frequency_hz.tolist() == [868_300_000] * 2
    assert log.payload in ([None, None], [FIRST.frame, SECOND.frame])
    if log.payload[0] is None:
        assert (log.dev_addr.tolist(), log.frame_counter.tolist()) == ([0x260B0001] * 2, [0, 1])


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("program", PROGRAMS)
def test_every_program_in_every_wrapping(read, write, program, wrapping):
    message, name = PROGRAMS[program]
    found = [message(sent) for sent in UPLINKS]
    if wrapping in ("pandas", "kibana") and program.startswith("chirpstack 3"):
        # A flat table has room for one reception.
        for item in found:
            item.get("uplinkMetaData", item)["rxInfo"].pop(0)
    content = WRAPPINGS[wrapping](found)
    log = read(content)
    assert_both_uplinks(log)
    assert (log.format, log.skipped, kind_of(write(content))) == (name, 0, "traffic")


def test_things_stack_console_shows_each_uplink_at_every_stage(read):
    events = []
    for sent in UPLINKS:
        uplink = m.things_stack_uplink(sent)
        later = sent._replace(time=sent.time.replace("50Z", "99Z"))
        events += [
            m.things_stack_event(
                "gs.up.receive", sent, {"message": uplink, "band_id": "EU_863_870"}
            ),
            m.things_stack_event("ns.up.data.process", sent, uplink),
            m.things_stack_event("as.up.data.receive", later),
            m.things_stack_event("as.up.data.forward", later, m.things_stack_message(later)),
            m.things_stack_event("ns.mac.link_adr.request", later, {"data_rate_index": 8}),
        ]
    log = read(json.dumps(events[::-1]))
    assert_both_uplinks(log)
    assert (log.payload[0], log.merged, log.skipped) == (FIRST.frame, 4, 4)


def test_all_of_chirpstacks_topics_give_each_uplink_once(read):
    modulation = m.chirpstack_4_frame(FIRST)["txInfo"]["modulation"]
    statistics = {
        "gatewayId": m.GATEWAY,
        "time": FIRST.time,
        "location": {"latitude": 1, "longitude": 2},
    }
    statistics["rxPacketsPerModulation"] = [{"modulation": modulation, "count": 2}]
    join = {key: m.chirpstack_4_event(FIRST)[key] for key in ("time", "deviceInfo", "devAddr")}
    both = [
        write(sent) for sent in UPLINKS for write in (m.chirpstack_4_event, m.chirpstack_4_frame)
    ]
    log = read(lines([statistics, join, *both], "topic "))
    assert_both_uplinks(log)
    assert (log.payload[0], log.frame_counter[1], log.merged, log.skipped) == (FIRST.frame, 1, 2, 2)


def test_chirpstack_3_join_is_not_an_uplink(read):
    events = [m.chirpstack_3_event(sent) for sent in UPLINKS]
    join = {key: events[0][key] for key in ("devEUI", "devAddr", "rxInfo", "txInfo", "dr")}
    assert_both_uplinks(read(lines([join, *events])))


def test_mac_commands_count_towards_the_size_where_the_log_has_them(read):
    uplinks = [m.things_stack_uplink(sent) for sent in UPLINKS]
    for uplink in uplinks:
        del uplink["raw_payload"]
        uplink["payload"]["mac_payload"]["f_hdr"]["f_opts"] = m.b64("0307")
    del uplinks[1]["payload"]["mac_payload"]["frm_payload"]
    assert read(lines(uplinks)).payload_bytes.tolist() == [16 + 2, 12 + 2]


def test_counter_that_a_field_mask_left_out_is_not_zero(read):
    sent = [FIRST._replace(time=f"2025-03-27T14:3{n}:00Z") for n in range(3)]
    assert read(lines(map(m.things_stack_message, sent))).frame_counter.tolist() == [-1] * 3


def test_uplink_that_no_gateway_timed_is_skipped(read, caplog):
    events = [m.chirpstack_3_event(sent) for sent in (*UPLINKS, FIRST)]
    events[2]["rxInfo"].pop()
    assert_both_uplinks(read(lines(events)))
    assert "line 3: this uplink has no time" in caplog.text


def test_forwarders_log_has_other_json_and_broken_lines(read, caplog):
    log = read(
        f'JSON up: {{"stat":{{"time":"2025-03-27 14:31:00 GMT","lati":46.2,"long":3.2}}}}\n'
        f"##### 2025-03-27 14:31:00 GMT #####\n"
        f'JSON up: {{"rxpk":[{{"tmst":12,"tiINFO: [down] PULL_ACK received in 3 ms\n'
        f"JSON up: {json.dumps({'rxpk': [m.rxpk(FIRST), m.rxpk(SECOND)]})}\n"
        f'JSON down: {{"txpk":{{"imme":false,"tmst":5,"modu":"LORA","datr":"SF9BW125"}}}}\n'
        f'JSON up: {{"rxpk":[{{"tmst"'
    )
    assert_both_uplinks(log)
    assert "line 3: damaged JSON, and skipped (lines like this: 2)" in caplog.text


@pytest.mark.parametrize(
    "odd",
    [{"codr": "5/6"}, {"codr": "1/2"}, {"datr": "M0CW39"}, {"datr": "M0CW1523"}, {"datr": "?"}],
)
def test_rate_that_lorawan_lacks_costs_only_its_row(read, caplog, odd):
    log = read(lines([m.rxpk(FIRST), m.rxpk(FIRST, **odd), m.rxpk(SECOND)]), "EU868")
    assert_both_uplinks(log)
    assert log.skipped == 1
    assert "line 2: " in caplog.text
    assert repr(*odd.values()) in caplog.text


def test_frequency_tells_the_region_of_the_widest_channel(read):
    packet = m.rxpk(FIRST, datr="M0CW1523", codr="1/3", freq=903)
    assert read(lines([packet])).data_rate == ["US915/DR5"]
    with pytest.raises(FileError, match="US915/DR5 or AU915/DR7"):
        read(lines([packet | {"freq": None}]))


@pytest.mark.parametrize(
    "shape",
    [
        lambda s: (
            {"devAddr": m.DEV_ADDR, "fCnt": s.counter, "port": 2, "payload": s.data.hex()}
            | {"gateways": [{"time": s.time, "dr": 9, "freq": 868.3}, {"time": s.time, "dr": 9}]}
        ),
        lambda s: (
            {"dev_addr": m.DEV_ADDR, "counter": s.counter, "port": 2}
            | {"metadata": {"time": s.time, "data_rate": "DR9", "frequency": 868.3}}
            | {"payload_raw": s.data.hex()}
        ),
        lambda s: (
            {"meta": {"time": s.time}, "device": {"dev_addr": m.DEV_ADDR}}
            | {
                "radio": {"dr": 9, "freq": 868.3},
                "frame": {"f_cnt": s.counter, "size": len(s.frame)},
            }
            | {"decoded": {"f_cnt": 99}}
        ),
        lambda s: (
            {"dev_addr": m.DEV_ADDR, "size": 20}
            | {
                "history": [
                    {"time": s.time, "dr": 9, "freq": 868.3, "fcnt": s.counter, "len": len(s.frame)}
                ]
            }
        ),
    ],
)
def test_unknown_programs_nested_values_are_found(read, shape):
    log = read(lines(map(shape, UPLINKS)))
    assert_both_uplinks(log)
    assert log.format == "JSON, by the names of its columns"


def test_kibana_groups_thousands_and_marks_empty_cells(read):
    radio = "txInfo.modulation.lrFhss"
    log = read(
        f"Time,fCnt,devAddr.keyword,{radio}.operatingChannelWidth,{radio}.codeRate,data\n"
        '"May 1, 2025 @ 00:00:32.375","1,000",260b0001,"137,000",CR_4_6,(empty)\n'
        '"May 1, 2025 @ 00:00:31.375",-,260b0002,"336,000",CR_2_6,AQID\n'
    )
    assert log.data_rate == ["EU868/DR10", "EU868/DR9"]
    assert (log.frame_counter.tolist(), log.payload_bytes.tolist()) == ([0, 1000], [16, 0])
