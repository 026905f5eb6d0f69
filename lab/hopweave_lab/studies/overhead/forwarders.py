"""What the same traffic costs today, when each gateway forwards the packets that it decodes alone.

Nothing is sent. The receptions come from the simulator, and the bytes from the real encoders.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.data_rates import DataRate
from hopweave.phy.erasures import recoverable
from hopweave.phy.payload import payload_code
from hopweave.v1.uplink_pb2 import Transmission
from hopweave.wire.uplinks import data_rate_of
from hopweave_controller.outputs import chirpstack, semtech
from hopweave_controller.outputs.reception import Reception
from hopweave_lab.traffic.backhaul.ip_counts import with_tcp_ip
from hopweave_lab.traffic.backhaul.shares import publish_bytes
from hopweave_sim.channel.reception import Chunk
from hopweave_sim.simulation import Simulation

SEMTECH, CHIRPSTACK = "semtech_udp", "chirpstack_mqtt"

# Any date of these years gives timestamps of the same length, and a fixed one the same result.
_EPOCH_US = 1_800_000_000_000_000
_FETCH_US = 10_000
"""Semtech's forwarder polls its radio this often, and sends all that it finds in one datagram."""
_PUSH_HEAD_BYTES, _PUSH_ACK_BYTES = 12, 4
_UDP_IP_BYTES = 28


@dataclass
class Cost:
    messages: int = 0
    bytes: int = 0
    with_ip_bytes: int = 0
    """An estimate."""


class Forwarders:
    def __init__(self, simulation: Simulation) -> None:
        self.sent = self.delivered = self.receptions = 0
        self.costs = {SEMTECH: Cost(), CHIRPSTACK: Cost()}
        self._fetches: set[tuple[int, int]] = set()
        for chunk in simulation.chunks():
            decodes = decoded_alone(chunk)
            self.sent += len(chunk.packets)
            self.delivered += int(decodes.any(axis=1).sum())
            for reception in _receptions(simulation, chunk, decodes):
                self.receptions += 1
                self._push(reception)
                self._publish(reception)

    def _push(self, reception: Reception) -> None:
        cost, datagram = self.costs[SEMTECH], semtech.push_data(reception, token=0)
        fetch = reception.gateway_eui, reception.end_us // _FETCH_US
        if fetch in self._fetches:
            # It joins the list in another's datagram, after a comma.
            size = datagram.rindex(b"]") - datagram.index(b"[", _PUSH_HEAD_BYTES)
        else:
            self._fetches.add(fetch)
            size = len(datagram) + _PUSH_ACK_BYTES
            cost.messages += 2
            cost.with_ip_bytes += 2 * _UDP_IP_BYTES
        cost.bytes += size
        cost.with_ip_bytes += size

    def _publish(self, reception: Reception) -> None:
        """MQTT 3.1.1 at ChirpStack's default of QoS 0: no packet id, and no acknowledgement."""
        topic = chirpstack.event_topic(reception.data_rate.region.lower(), reception.gateway_eui)
        size = publish_bytes(topic, chirpstack.uplink_event(reception), extra=0)
        cost = self.costs[CHIRPSTACK]
        cost.messages += 1
        cost.bytes += size
        cost.with_ip_bytes += with_tcp_ip(size)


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
