import json
import shutil
import sys

import pytest

from hopweave.mqtt.broker import Broker
from hopweave.service.lifecycle import now_us
from hopweave_controller.outputs import chirpstack, semtech
from hopweave_lab.scoring import Truth
from hopweave_lab.studies.overhead.forwarders import CHIRPSTACK, SEMTECH, Forwarders
from hopweave_lab.studies.overhead.stand_in import StandIn
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation


@pytest.fixture
def receptions(monkeypatch):
    """Those that are given to the real encoder."""
    seen, encode = [], chirpstack.uplink_event
    monkeypatch.setattr(chirpstack, "uplink_event", lambda one: seen.append(one) or encode(one))
    return seen


def test_forwarders_deliver_what_any_one_gateway_decodes(dr5, receptions):
    simulation = Simulation(load_scenario(dr5, ["duration_s=3"]))
    today, truth = Forwarders(simulation), Truth.of(simulation)
    alone = {p for p, won in zip(truth.payloads, truth.any_gateway, strict=True) if won}
    assert {reception.payload for reception in receptions} == alone
    assert today.delivered == len(alone) < truth.decodable.sum() <= today.sent == len(truth)
    assert today.delivered < today.receptions == len({r[:2] for r in receptions})


def test_without_interference_every_gateway_forwards_every_packet(dr5):
    today = Forwarders(Simulation(load_scenario(dr5, ["duration_s=0.2", "channel.load_mbps=0"])))
    assert today.receptions == 16 * today.sent > 0


def test_the_bytes_are_those_of_whole_datagrams_and_mqtt_packets(dr5, receptions):
    today = Forwarders(Simulation(load_scenario(dr5, ["duration_s=3"])))
    fetches = {}
    for reception in receptions:
        rxpk = json.loads(semtech.push_data(reception, 0)[12:])["rxpk"]
        fetches.setdefault((reception.gateway_eui, reception.end_us // 10_000), []).extend(rxpk)
    assert len(fetches) < len(receptions)
    bodies = [json.dumps({"rxpk": rxpk}, separators=(",", ":")) for rxpk in fetches.values()]
    udp = today.costs[SEMTECH]
    assert udp.bytes == sum(12 + len(body) + 4 for body in bodies)
    assert (udp.messages, udp.with_ip_bytes - udp.bytes) == (2 * len(bodies), 56 * len(bodies))

    framing = 3 + 2 + len("us915/gateway/0200000000000001/event/up") + 1
    events = [chirpstack.uplink_event(reception) for reception in receptions.copy()]
    assert today.costs[CHIRPSTACK].bytes == sum(framing + len(event) for event in events)


def test_idle_forwarders_send_keep_alives_and_statistics_at_their_default_intervals(dr5):
    today = Forwarders(
        Simulation(load_scenario(dr5, ["duration_s=90", "traffic.packets_per_s=1e-6"]))
    )
    udp, mqtt = ([e.data for e in today.exchanges[name]] for name in (SEMTECH, CHIRPSTACK))
    assert sum(len(datagram) == 12 for datagram in udp) == 16 * 9
    assert sum(b'{"stat":' in datagram for datagram in udp) == 16 * 3
    assert mqtt.count(b"\xc0\x00") == sum(b"/event/stats" in packet for packet in mqtt) == 16 * 3
    assert today.costs[SEMTECH].bytes == today.costs[CHIRPSTACK].bytes == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts segments")
@pytest.mark.skipif(not shutil.which("mosquitto"), reason="the embedded broker has no MQTT 5")
async def test_a_real_broker_takes_the_stand_in_and_every_byte_is_counted(dr5, broker):
    today = Forwarders(Simulation(load_scenario(dr5, ["duration_s=0.3"])))
    stand_in, epoch_us = StandIn(today, delay_s=0.01), now_us() - 3_500_000
    assert not stand_in.counted
    await stand_in.play(Broker.parse(broker.url), lambda: epoch_us)
    exchanges, counted = today.exchanges[CHIRPSTACK], stand_in.counted
    assert sum(r.up.payload_bytes for r in counted) == sum(len(e.data) for e in exchanges) > 10_000
    assert sum(r.down.payload_bytes for r in counted) >= sum(e.answer_bytes for e in exchanges)
    assert not any(word in broker.log.read_text() for word in ("malformed", "protocol error"))
