"""Uplinks made to order, and the servers' side of each output."""

import json
import select
import socket
import struct
import sys
import threading
from contextlib import contextmanager

import numpy as np
from chirpstack_api import gw
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from prometheus_client import REGISTRY

from hopweave.phy.data_rates import data_rate
from hopweave.phy.header import header_words
from hopweave.service.lifecycle import now_us
from hopweave.v1.forwarding_pb2 import Status
from hopweave.v1.uplink_pb2 import Uplink, Uplinks
from hopweave.wire.uplinks import CopyTable
from hopweave_controller.outputs.reception import Reception
from hopweave_lab.harness.processes import LOOPBACK

ROOF, TOWER, CELLAR = 0x0016C001FF10A235, 0xFE00000000000002, 3
SO_TIMESTAMP = 29 if sys.platform == "linux" else 0x400
ZURICH = Status(online=True, position={"latitude": 47.37, "longitude": 8.54})
OFFLINE = Status(online=False)
END_US = 1_700_000_000_123_456
RECEPTION = Reception(ROOF, b"\x40payload", data_rate("DR8"), 868_100_000, END_US, -117, -3.5)


def copy(gateway, fragment, *, lag_us=0, rssi_dbm=-110, snr_db=5, foreign=False):
    return gateway, fragment, lag_us, rssi_dbm, snr_db, foreign


def uplink(*copies, payload=bytes(20), end_us=END_US, rate="DR8", channel_hz=868_100_000):
    rate = data_rate(rate) if isinstance(rate, str) else rate
    made = Uplink(id=f"{payload.hex()}-{end_us}", payload=payload)
    made.transmission.channel_hz, made.transmission.end_us = channel_hz, end_us
    made.transmission.word = int(
        header_words(
            payload_bytes=len(payload),
            coding_rate=rate.coding_rate,
            width_slots=rate.width_slots,
            grid_step=rate.grid_step,
            hop_id=7,
        )
    )
    gateways, *columns = zip(*(copies or [copy(ROOF, 255)]), strict=True)
    CopyTable(np.array(gateways, np.uint64), *map(np.array, columns)).write(made.copies)
    return made


def batch(*uplinks):
    return Uplinks(uplinks=uplinks).SerializeToString()


def count_fates(output):
    """A function that gives the fates counted since now, without those that are zero."""

    def totals():
        name = "hopweave_output_receptions_total"
        return {
            fate: REGISTRY.get_sample_value(name, {"output": output, "fate": fate}) or 0
            for fate in ("acknowledged", "unacknowledged", "dropped")
        }

    before = totals()
    return lambda: {fate: n - before[fate] for fate, n in totals().items() if n > before[fate]}


class Pushed(list):
    """(arrival in µs, EUI, rxpk) for each reception."""

    def __init__(self):
        self.stats, self.datagrams = [], []


@contextmanager
def udp_server(*, acknowledge=lambda eui: True, port=0):
    """Yields its port, and a `Pushed` that fills. The kernel stamps the arrivals."""
    received, stop = Pushed(), threading.Event()

    def serve():
        while not stop.is_set():
            if select.select([server], [], [], 0.02)[0]:
                datagram, stamps, _, sender = server.recvmsg(65_507, 64)
                seconds, micros = struct.unpack_from("li", stamps[0][2])
                arrived_us, eui = seconds * 10**6 + micros, datagram[4:12].hex()
                body = json.loads(datagram[12:])
                received.datagrams.append((arrived_us, eui, len(datagram)))
                received.extend((arrived_us, eui, rxpk) for rxpk in body.get("rxpk", []))
                if "stat" in body:
                    received.stats.append((eui, body["stat"]))
                server.sendto(datagram[:3] + b"\x01" if acknowledge(int(eui, 16)) else b"?", sender)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        server.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        server.bind((LOOPBACK, port))
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield server.getsockname()[1], received
        finally:
            stop.set()
            thread.join()


@contextmanager
def chirpstack_events(port, prefix="eu868", leaf="event/up"):
    """The list fills with (arrival in µs, topic, message)."""
    kind = {"event/up": gw.UplinkFrame, "event/stats": gw.GatewayStats, "state/conn": gw.ConnState}[
        leaf
    ]
    received, subscribed = [], threading.Event()
    client = paho.Client(CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _c, _u, message: received.append(
        (now_us(), message.topic, kind.FromString(message.payload))
    )
    client.connect(LOOPBACK, port)
    client.subscribe(f"{prefix}/gateway/+/{leaf}")
    client.loop_start()
    try:
        assert subscribed.wait(60)
        yield received
    finally:
        client.disconnect()
        client.loop_stop()
