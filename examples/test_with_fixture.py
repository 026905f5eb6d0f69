"""A test of your own, against a real controller: pytest examples/test_with_fixture.py"""

import struct
import time
from queue import Queue

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from hopweave.v1.forwarding_pb2 import Command, Headers, Report

WORD = 0x3A1B0070  # 58 bytes at US915/DR5, with hop id 7


@pytest.mark.hopweave(prefix="mine", window_ms=10, soft=False)
def test_a_header_is_answered_with_an_order(hopweave_network):
    root, commands = f"{hopweave_network.prefix}/v1", Queue()
    header = Headers(
        channel_hz=struct.pack("<I", 903_000_000),
        word=struct.pack("<I", WORD),
        grid_offset=struct.pack("<b", -3),
        payload_start_us=struct.pack("<q", time.time_ns() // 1000),
        rssi_dbm=struct.pack("<h", -120),
        snr_db=struct.pack("<b", 4),
    )
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _c, _u, message: commands.put(Command.FromString(message.payload))
    client.connect(hopweave_network.broker_host, hopweave_network.broker_port)
    client.subscribe(f"{root}/orders", qos=1)
    client.publish(f"{root}/gw/0016c001f0000001/up", Report(headers=header).SerializeToString(), 1)
    client.loop_start()
    try:
        while (command := commands.get(timeout=30)).resync:
            pass
    finally:
        client.disconnect()
        client.loop_stop()
    assert (command.orders.word, command.orders.grid_offset) == (header.word, header.grid_offset)
