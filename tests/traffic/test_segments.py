"""The relay's count of segments, on exchanges whose count is known."""

import asyncio
import ssl
import sys
from functools import reduce

import pytest

from hopweave.mqtt.broker import Broker
from hopweave.service.lifecycle import running
from hopweave_lab.harness.processes import LOOPBACK, free_address, is_listening
from hopweave_lab.harness.relay import Relay
from hopweave_lab.harness.tcp_counts import Flow, Segments
from hopweave_lab.harness.waiting import until
from hopweave_lab.network.compose.certificates import Authority

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts segments")


async def echoed(message, times, *, delay_s=0, tls_folder=None):
    """What went up and down for so many round trips, once the connection had settled."""

    async def echo(reader, writer):
        while data := await reader.read(1 << 16):
            writer.write(data)
        writer.close()

    async def exchange(count):
        for _ in range(count):
            writer.write(message)
            await reader.readexactly(len(message))

    context = None
    if tls_folder:
        Authority(tls_folder).issue("broker", tls_folder, server=True)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(tls_folder / "tls.crt", tls_folder / "tls.key")
    async with await asyncio.start_server(echo, LOOPBACK, 0, ssl=context) as server:
        url = f"mqtt{'s' * bool(context)}://{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
        seen, address = [], free_address()
        broker = Broker.parse(url, ca_file=tls_folder and tls_folder / "ca.crt")
        relay = Relay(broker, seen.append, delay_s)
        async with running(relay.serve(*address)):
            await until(lambda: is_listening(address.port))
            reader, writer = await asyncio.open_connection(*address)
            await exchange(2)
            await until(lambda: len(relay.connections) == 1)
            relay.sample()
            seen.clear()
            await exchange(times)
            relay.sample()
            counted = [record for record in seen if isinstance(record, Segments)]
            writer.close()
    assert {record.tls for record in counted} == {bool(context)}
    return [reduce(Flow.plus, (getattr(r, way) for r in counted)) for way in ("up", "down")]


PING = b"\xc0\x00"


async def test_a_prompt_answer_carries_its_ack_however_long_the_relay_delays_it():
    up, down = await echoed(PING, 6, delay_s=0.04)
    assert (up.data_segments, up.payload_bytes) == (down.data_segments, down.payload_bytes)
    assert (up.data_segments, up.payload_bytes) == (6, 12)
    # The relay itself acknowledges each ping bare, as it has no answer for 80 ms.
    assert down.segments < 9
    assert up.header_bytes in (52 * up.segments, 40 * up.segments)


async def test_a_long_message_is_cut_as_on_ethernet():
    up, down = await echoed(b"\x30\x90\x4e" + bytes(10_000), 1)
    assert up.payload_bytes == down.payload_bytes == 10_003
    assert min(up.data_segments, down.data_segments) >= 7


async def test_tls_adds_its_records(tmp_path):
    up, down = await echoed(PING, 5, tls_folder=tmp_path)
    assert up.payload_bytes == down.payload_bytes == 5 * (len(PING) + 22)
