"""What the same traffic costs today, when each gateway forwards the packets that it decodes alone.

The receptions come from the simulator, and the bytes from the real encoders. The intervals are the
defaults of Semtech's sx1302_hal 2.1.0 and of the ChirpStack MQTT Forwarder 4.6.0.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.data_rates import DataRate, data_rate
from hopweave.phy.erasures import recoverable
from hopweave.phy.payload import payload_code
from hopweave.v1.uplink_pb2 import Transmission
from hopweave.wire.uplinks import data_rate_of
from hopweave_controller.outputs import chirpstack, semtech
from hopweave_controller.outputs.gateway_stats import GatewayStats
from hopweave_controller.outputs.reception import Reception
from hopweave_lab.studies.overhead import chirpstack_packets
from hopweave_lab.traffic.backhaul.ip_counts import with_tcp_ip
from hopweave_sim.channel.reception import Chunk
from hopweave_sim.simulation import Simulation

SEMTECH, CHIRPSTACK = "semtech_udp", "chirpstack_mqtt"

# Any date of these years gives timestamps of the same length, and a fixed one the same result.
_EPOCH_US = 1_800_000_000_000_000
_FETCH_US = 10_000
"""Semtech's forwarder polls its radio this often, and sends all that it finds in one datagram."""
_PUSH_HEAD_BYTES, _PULL_DATA_BYTES, _ACK_BYTES = 12, 12, 4
_UDP_IP_BYTES = 28
_PULL_S = 10
"""As in every configuration that Semtech ships. Without one, it is 5 s."""
_STATS_S = 30


class Exchange(NamedTuple):
    """What a gateway sends at one moment, and the answer."""

    time_us: int
    """From the start of the run."""
    gateway: int
    data: bytes
    answer_bytes: int
    with_ip_bytes: int
    """Exact for UDP, and an estimate for TCP."""
    is_traffic: bool = False

    @property
    def size(self) -> int:
        return len(self.data) + self.answer_bytes


@dataclass
class Cost:
    messages: int
    bytes: int
    with_ip_bytes: int


class Forwarders:
    def __init__(self, simulation: Simulation) -> None:
        heard: dict[int, list[Reception]] = {eui: [] for eui in simulation.gateways.euis}
        ends_us, decoded = [np.empty(0, np.int64)], [np.empty(0, bool)]
        for chunk in simulation.chunks():
            decodes = decoded_alone(chunk)
            ends_us.append(chunk.packets.end_us)
            decoded.append(np.asarray(decodes.any(axis=1)))
            for reception in _receptions(simulation, chunk, decodes):
                heard[reception.gateway_eui].append(reception)
        self.end_us, self.decoded = np.concatenate(ends_us), np.concatenate(decoded)
        """For each packet: when it ends, and whether any one gateway decodes it."""
        self.sent, self.delivered = len(self.decoded), int(self.decoded.sum())
        self.receptions = sum(map(len, heard.values()))

        self.exchanges: dict[str, list[Exchange]] = {SEMTECH: [], CHIRPSTACK: []}
        """By gateway, and then by time."""
        region = data_rate(simulation.scenario.traffic.data_rate).region.lower()
        for place, (eui, own) in enumerate(heard.items()):
            own.sort(key=lambda reception: reception.end_us)
            gateway = _Gateway(eui, own, (place + 0.5) / len(heard), simulation.duration_s)
            self.exchanges[SEMTECH] += sorted(_semtech(gateway))
            by_time = sorted(_chirpstack(gateway, region), key=lambda exchange: exchange.time_us)
            self.exchanges[CHIRPSTACK] += by_time
        self.costs = {name: _traffic_cost(sent) for name, sent in self.exchanges.items()}
        """Of the packets alone."""


@dataclass
class _Gateway:
    eui: int
    receptions: list[Reception]
    phase: float
    """Gateways' timers are spread evenly, so that even a short run has its share of them."""
    duration_s: float

    def every(self, interval_s: float) -> list[int]:
        times_s = np.arange(self.phase * interval_s, self.duration_s, interval_s)
        return [round(time_s * 1e6) for time_s in times_s.tolist()]

    def statistics(self) -> Iterator[tuple[int, GatewayStats]]:
        """Without a position, as from a gateway that has no GNSS."""
        for time_us in self.every(_STATS_S):
            until_us = _EPOCH_US + time_us
            new = [r for r in self.receptions if 0 <= until_us - r.end_us < _STATS_S * 1e6]
            stats = GatewayStats(self.eui, due_s=0)
            stats.per_channel = Counter(reception.channel_hz for reception in new)
            stats.per_rate = Counter(reception.data_rate for reception in new)
            stats.forwarded = stats.datagrams = stats.acknowledged = len(new)
            yield time_us, stats


def _semtech(gateway: _Gateway) -> Iterator[Exchange]:
    def exchange(time_us: int, datagram: bytes, *, is_traffic: bool = False) -> Exchange:
        with_ip_bytes = len(datagram) + _ACK_BYTES + 2 * _UDP_IP_BYTES
        return Exchange(time_us, gateway.eui, datagram, _ACK_BYTES, with_ip_bytes, is_traffic)

    for fetch, together in groupby(gateway.receptions, lambda r: r.end_us // _FETCH_US):
        rxpks = [_rxpk(reception) for reception in together]
        datagram = semtech.rxpk_datagram(gateway.eui, 0, rxpks)
        yield exchange((fetch + 1) * _FETCH_US - _EPOCH_US, datagram, is_traffic=True)
    for time_us in gateway.every(_PULL_S):
        yield exchange(time_us, bytes(_PULL_DATA_BYTES))
    for time_us, stats in gateway.statistics():
        yield exchange(time_us, semtech.stat_datagram(stats, 0, _EPOCH_US + time_us))


def _rxpk(reception: Reception) -> str:
    body = semtech.push_data(reception, token=0)[_PUSH_HEAD_BYTES:].decode()
    return body[body.index("[") + 1 : body.rindex("]")]


def _chirpstack(gateway: _Gateway, region: str) -> Iterator[Exchange]:
    eui = gateway.eui

    def exchange(time_us: int, data: bytes, answer: int = 0, *, traffic: bool = False) -> Exchange:
        with_ip_bytes = with_tcp_ip(len(data)) + with_tcp_ip(answer)
        return Exchange(time_us, eui, data, answer, with_ip_bytes, traffic)

    for packet, answer_bytes in chirpstack_packets.opening(region, eui):
        yield exchange(0, packet, answer_bytes)
    topic = chirpstack.event_topic(region, eui)
    for reception in gateway.receptions:
        packet = chirpstack_packets.publish(topic, chirpstack.uplink_event(reception))
        yield exchange(reception.end_us - _EPOCH_US, packet, traffic=True)
    # Its MQTT library pings at every interval, however busy the connection is.
    for time_us in replace(gateway, phase=1 - gateway.phase).every(chirpstack_packets.KEEPALIVE_S):
        yield exchange(time_us, chirpstack_packets.PING, len(chirpstack_packets.PING))
    topic = chirpstack.event_topic(region, eui, "stats")
    for time_us, stats in gateway.statistics():
        event = chirpstack.stats_event(stats, (_EPOCH_US + time_us) // 10**6 * 10**6)
        yield exchange(time_us, chirpstack_packets.publish(topic, event))


def _traffic_cost(exchanges: Sequence[Exchange]) -> Cost:
    traffic = [exchange for exchange in exchanges if exchange.is_traffic]
    return Cost(
        messages=sum(1 + bool(exchange.answer_bytes) for exchange in traffic),
        bytes=sum(exchange.size for exchange in traffic),
        with_ip_bytes=sum(exchange.with_ip_bytes for exchange in traffic),
    )


def decoded_alone(chunk: Chunk) -> Array:
    """bool [packets, gateways], by the rule of the scorer's `any_gateway`."""
    decodes = np.zeros((len(chunk.packets), chunk.heard.shape[1]), bool)
    for length, coding_rate, replicas, rows in chunk.packets.by_shape():
        code = payload_code(length, coding_rate)
        bursts = np.arange(replicas + code.fragment_count)[:, None] + chunk.bursts.first[rows]
        headers, fragments = np.split(chunk.heard.take(bursts, axis=0), [replicas])
        hopeful = headers.any(axis=0) & (fragments.sum(axis=0) >= code.threshold)
        packet, gateway = np.nonzero(hopeful)
        decodes[rows[packet], gateway] = recoverable(code, fragments[:, packet, gateway].T)
    return decodes


def _receptions(simulation: Simulation, chunk: Chunk, decodes: Array) -> Iterator[Reception]:
    packets, (packet, gateway) = chunk.packets, np.nonzero(decodes)
    payloads, euis = simulation.payloads(packets), simulation.gateways.euis
    rssi_dbm, snr_db = chunk.levels(chunk.bursts.first[packet], gateway, simulation.link)
    columns = (
        *(packet, gateway, packets.word[packet], packets.channel_hz[packet]),
        *(packets.end_us[packet] + _EPOCH_US, np.rint(rssi_dbm).astype(int)),
        snr_db.astype(float).round(1),
    )
    for row, place, word, channel_hz, end_us, rssi, snr in zip(
        *(column.tolist() for column in columns), strict=True
    ):
        rate = _data_rate(word, channel_hz)
        yield Reception(euis[place], payloads[row], rate, channel_hz, end_us, rssi, snr)


@lru_cache(maxsize=4096)
def _data_rate(word: int, channel_hz: int) -> DataRate:
    rate = data_rate_of(Transmission(word=word, channel_hz=channel_hz))
    assert rate is not None, "the simulator sends only LoRaWAN's data rates"
    return rate
