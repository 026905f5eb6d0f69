"""One real run with both outputs on, seen from the servers' side and through its exports."""

import base64
import csv
import json
import os
import shutil
import subprocess
from collections import Counter, defaultdict
from datetime import datetime
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.cmac import CMAC

from hopweave_lab.harness.servers import broker_server
from hopweave_lab.network.run.exports.wireshark import write_pcap
from tests.outputs.pooled import END_US, ROOF, TOWER, chirpstack_events, copy, udp_server, uplink
from tests.support.command import hopweave
from tests.support.requirements import require_program
from tests.support.waiting import wait_until

SCENARIO = """
duration_s = 2
[gateways]
count = 4
area_km2 = 4
clock_error_ms = 2
[traffic]
data_rate = "EU868/DR9"
payload_bytes = 40
packets_per_s = 15
channels = 3
devices = 20
[channel]
load_mbps = 0.1
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    (folder / "city.toml").write_text(SCENARIO)
    out = folder / "out"
    login = "ada:hunter2@" if shutil.which("mosquitto") else ""
    with (
        broker_server(folder) as broker,
        chirpstack_events(broker.port) as events,
        udp_server() as (port, datagrams),
    ):
        result = hopweave(
            *("run", folder / "city.toml", "--out", out),
            "--set=output.chirpstack=eu868",
            f"--set=output.chirpstack_broker={broker.url.replace('//', '//' + login)}",
            f"--set=output.semtech_udp=127.0.0.1:{port}",
            "--set=output.semtech_codr=2/3",
        )
        assert result.returncode == 0, result.stderr
        wait_until(lambda: len(events) >= len(datagrams))
    lines = (out / "uplinks.jsonl").read_text().splitlines()
    uplinks = {record["payload"]: record for record in map(json.loads, lines)}
    assert len(uplinks) > 10
    said = result.stdout + result.stderr
    return SimpleNamespace(out=out, said=said, uplinks=uplinks, events=events, datagrams=datagrams)


def tshark(pcap, *fields, keys):
    command = [require_program("tshark"), "-r", pcap, "-Tfields", *(f"-e{f}" for f in fields)]
    environment = os.environ | {"WIRESHARK_CONFIG_DIR": str(keys)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return [line.split("\t") for line in done.stdout.splitlines()]


def test_chirpstack_hears_each_packet_from_its_contributors_once_it_has_ended(run):
    gateways, tx_infos, lags_us = defaultdict(list), defaultdict(set), set()
    for arrived_us, topic, frame in run.events:
        payload, end_us = frame.phy_payload.hex(), frame.rx_info.gw_time.ToMicroseconds()
        assert topic == f"eu868/gateway/{frame.rx_info.gateway_id}/event/up"
        assert frame.tx_info.frequency == run.uplinks[payload]["channel_hz"]
        assert arrived_us >= end_us
        gateways[payload].append(frame.rx_info.gateway_id)
        tx_infos[payload].add(frame.tx_info.SerializeToString())
        lags_us.add(end_us - run.uplinks[payload]["end_us"])
    assert {payload: sorted(euis) for payload, euis in gateways.items()} == {
        payload: sorted(e for e, g in record["gateways"].items() if g["headers"] or g["fragments"])
        for payload, record in run.uplinks.items()
    }
    assert {len(distinct) for distinct in tx_infos.values()} == {1}
    assert 0 < max(map(abs, lags_us)) <= 2000


def test_each_gateways_counter_follows_the_true_time_to_within_its_clocks_error(run):
    epoch_us = json.loads((run.out / "summary.json").read_text())["run"]["epoch_us"]
    sent = map(json.loads, (run.out / "sent.jsonl").read_text().splitlines())
    ends_us = {packet["payload"]: epoch_us + packet["end_us"] for packet in sent}
    errors_us = defaultdict(list)
    for _, eui, rxpk in run.datagrams:
        error_us = rxpk["tmst"] - ends_us[base64.b64decode(rxpk["data"]).hex()]
        errors_us[eui].append((error_us + 2**31) % 2**32 - 2**31)
    assert len(errors_us) == 4
    for errors in errors_us.values():
        assert max(map(abs, errors)) <= 2000
        # It steps when the gateway's clock is corrected, and not from packet to packet.
        assert len(set(errors)) <= 4 < len(errors)


def test_the_udp_server_hears_the_same_receptions(run):
    for arrived_us, _, rxpk in run.datagrams:
        assert arrived_us / 1e6 >= datetime.fromisoformat(rxpk["time"]).timestamp()
        assert rxpk["codr"] == "2/3"
    assert sorted(
        (eui, base64.b64decode(rxpk["data"]), rxpk["tmst"].to_bytes(4), rxpk["rssi"])
        for _, eui, rxpk in run.datagrams
    ) == sorted(
        (frame.rx_info.gateway_id, frame.phy_payload, frame.rx_info.context, frame.rx_info.rssi)
        for *_, frame in run.events
    )


def test_each_gateways_statistics_add_up_to_its_receptions(run):
    counted = Counter()
    for eui, stat in run.datagrams.stats:
        counted[eui] += stat["rxok"]
    assert counted == Counter(eui for _, eui, _ in run.datagrams)
    assert [stat["rxok"] for _, stat in run.datagrams.stats[:4]] == [0] * 4


def test_the_summary_counts_what_the_servers_acknowledged(run):
    fates = {"acknowledged": len(run.events), "unacknowledged": 0, "dropped": 0}
    summary = json.loads((run.out / "summary.json").read_text())
    assert summary["outputs"] == {"chirpstack": fates, "semtech_udp": fates}


def test_the_brokers_password_is_in_no_file_and_no_message(run):
    require_program("mosquitto")  # The embedded broker takes no password.
    written = [path.read_bytes() for path in run.out.rglob("*") if path.is_file()]
    assert b"chirpstack_broker" in b"".join(written)
    assert b"hunter2" not in b"".join(written) + run.said.encode()


def test_the_registry_has_every_gateway_and_the_key_that_signed_each_uplink(run):
    registry = json.loads((run.out / "devices.json").read_text())
    with (run.out / "devices.csv").open() as file:
        rows = [{k: v.removeprefix("'") for k, v in row.items()} for row in csv.DictReader(file)]
    assert rows == registry["devices"]
    assert {g["eui"] for g in registry["gateways"]} == {eui for _, eui, _ in run.datagrams}
    keys = {device["dev_addr"]: bytes.fromhex(device["nwk_s_key"]) for device in rows}
    for frame in map(bytes.fromhex, run.uplinks):
        mic = CMAC(AES(keys[frame[4:0:-1].hex()]))
        mic.update(b"\x49" + bytes(5) + frame[1:5] + frame[6:8] + bytes([0, 0, 0, len(frame) - 4]))
        mic.update(frame[:-4])
        assert mic.finalize()[:4] == frame[-4:]


def test_tshark_finds_every_mic_good_with_the_exported_keys_and_none_without(run, tmp_path):
    pcap, fields = run.out / "uplinks.pcap", ("frame.protocols", "lorawan.mic.status")
    good = ["loratap:lorawan", "1"]
    assert tshark(pcap, *fields, keys=run.out / "wireshark") == [good] * len(run.uplinks)
    assert good not in tshark(pcap, *fields, keys=tmp_path)


def test_the_pcap_has_each_packet_once_by_its_end_at_its_strongest_gateway(tmp_path):
    late = uplink(copy(ROOF, 255, rssi_dbm=-130), copy(TOWER, 0, rssi_dbm=-100, snr_db=90))
    early = uplink(
        copy(ROOF, 255, rssi_dbm=-150, snr_db=-2), end_us=END_US - 1, channel_hz=868_300_000
    )
    write_pcap(tmp_path / "uplinks.pcap", [late, early, late])
    fields = "channel.frequency", "rssi.packet", "rssi.snr"
    assert tshark(
        tmp_path / "uplinks.pcap",
        "frame.time_epoch",
        *(f"loratap.{field}" for field in fields),
        keys=tmp_path,
    ) == [
        ["1700000000.123455000", "868300000", "0", "248"],
        ["1700000000.123456000", "868100000", "39", "127"],
    ]


def test_the_packets_level_is_in_quarters_of_a_db_when_the_snr_is_negative(tmp_path):
    levels = (-120, 0), (-120, -1), (-76, -9), (-75, -9)
    uplinks = [
        uplink(copy(ROOF, 255, rssi_dbm=rssi_dbm, snr_db=snr_db), end_us=END_US + number)
        for number, (rssi_dbm, snr_db) in enumerate(levels)
    ]
    write_pcap(tmp_path / "uplinks.pcap", uplinks)
    fields = "loratap.rssi.packet", "loratap.rssi.max"
    assert tshark(tmp_path / "uplinks.pcap", *fields, keys=tmp_path) == [
        ["19", "19"],
        ["76", "19"],
        ["252", "63"],
        ["255", "64"],
    ]
