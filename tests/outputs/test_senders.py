import asyncio
import os
import signal
from contextlib import asynccontextmanager
from unittest.mock import patch

from hopweave.mqtt.broker import Broker
from hopweave.service.address import Address
from hopweave.service.lifecycle import now_us, running
from hopweave_controller.outputs.chirpstack_sender import ChirpStackSender
from hopweave_controller.outputs.network_servers import NetworkServers
from hopweave_controller.outputs.semtech_sender import SemtechSender
from hopweave_lab.harness.processes import LOOPBACK, free_port
from tests.outputs.pooled import (
    OFFLINE,
    ROOF,
    TOWER,
    ZURICH,
    batch,
    chirpstack_events,
    copy,
    count_fates,
    udp_server,
    uplink,
)
from tests.support.waiting import eventually

PAIR = copy(ROOF, 255), copy(TOWER, 0)


def chirpstack(port):
    return ChirpStackSender(Broker(Address(LOOPBACK, port)), "eu868", grace_s=0)


def semtech(port, patience_s=60):
    return SemtechSender(Address(LOOPBACK, port), two_thirds="4/6", patience_s=patience_s)


@asynccontextmanager
async def serving(*senders):
    output, stop = NetworkServers(senders), asyncio.Event()
    async with running(output.serve(stop)) as (task,):
        yield output
        stop.set()
        await task


async def test_stopping_still_sends_a_held_packet_at_its_end():
    with udp_server() as (port, received):
        sender = semtech(port)
        async with serving(sender) as output:
            await eventually(lambda: sender.ready)
            end_us = now_us() + 300_000
            output.send(batch(uplink(*PAIR, end_us=end_us)))
            assert output.waiting == 2
        await eventually(lambda: len(received) == 2)
    assert min(arrived_us for arrived_us, _, _ in received) >= end_us


async def test_a_server_that_never_acknowledges_still_gets_everything_once():
    fates = count_fates("semtech_udp")
    with udp_server(acknowledge=lambda _: False) as (port, received):
        sender = semtech(port, patience_s=1)
        async with serving(sender) as output:
            await eventually(lambda: sender.ready)
            output.send(batch(uplink(*PAIR)))
            await eventually(lambda: not output.waiting and len(received) == 2)
    assert (fates(), len(received)) == ({"unacknowledged": 2}, 2)


async def test_a_udp_server_that_starts_late_gets_what_it_missed():
    fates = count_fates("semtech_udp")
    with udp_server() as (port, _):
        sender = semtech(port, patience_s=0.5)
    async with serving(sender) as output:
        await eventually(lambda: sender.ready)
        output.send(batch(uplink(*PAIR)))
        await eventually(lambda: not sender.ready)
        output.send(batch(uplink(*PAIR)))
        with udp_server(port=port) as (_, received):
            await eventually(lambda: not output.waiting)
    assert (fates(), len(received)) == ({"acknowledged": 4}, 4)


async def test_a_udp_server_that_falls_silent_gets_a_five_minute_backlog_when_it_answers_again():
    fates, answering, missed = count_fates("semtech_udp"), [True], 15 * 300
    with udp_server(acknowledge=lambda _: answering) as (port, received):
        sender = semtech(port, patience_s=1)
        async with serving(sender) as output:
            output.send(batch(uplink()))
            await eventually(lambda: not output.waiting)
            answering.clear()
            output.send(batch(uplink()))
            await eventually(lambda: not sender.ready)
            heard = (uplink(copy(n % 16, 0), payload=n.to_bytes(20)) for n in range(1, missed + 1))
            output.send(batch(*heard))
            await eventually(lambda: len(sender.backlog) == missed + 1)
            answering.append(True)
            await eventually(lambda: not output.waiting)
    assert fates() == {"acknowledged": missed + 2}
    assert len({rxpk["data"] for *_, rxpk in received}) == missed + 1


async def test_a_gateway_that_the_server_ignores_is_given_up_on_and_holds_back_no_other():
    fates = count_fates("semtech_udp")
    with udp_server(acknowledge=lambda eui: eui == ROOF) as (port, received):
        async with serving(semtech(port, patience_s=0.3)) as output:

            def given_up():
                output.send(batch(uplink()))
                return fates().get("unacknowledged")

            output.send(batch(uplink(*PAIR)))
            await eventually(given_up)
    assert [int(eui, 16) for _, eui, _ in received].count(TOWER) == 3


async def test_a_dead_broker_holds_back_no_other_output_and_its_backlog_is_counted_on_stopping():
    lost, sent = count_fates("chirpstack"), count_fates("semtech_udp")
    with udp_server() as (port, _):
        async with serving(chirpstack(free_port()), semtech(port)) as output:
            output.send(batch(*[uplink(*PAIR)] * 50))
            await eventually(lambda: output.waiting == 100 and sent())
    assert (lost(), sent()) == ({"dropped": 100}, {"acknowledged": 100})


async def test_outputs_with_nothing_to_send_take_no_turns(broker):
    sender = chirpstack(broker.port)
    async with serving(sender) as output:
        output.send(batch(uplink()))
        await eventually(lambda: not output.waiting)
        with patch.object(sender, "transmit", wraps=sender.transmit) as transmit:
            await asyncio.sleep(0.2)
    assert transmit.call_count == 0


async def test_a_frozen_broker_is_sent_only_a_window_and_the_rest_follows_when_it_thaws(broker):
    sender, fates = chirpstack(broker.port), count_fates("chirpstack")
    async with serving(sender) as output:
        window = await eventually(lambda: sender.room)
        os.kill(broker.pid, signal.SIGSTOP)
        try:
            output.send(batch(*[uplink()] * (window + 100)))
            await eventually(lambda: not sender.room)
            assert (len(list(sender.backlog.ready())), output.waiting) == (100, window + 100)
        finally:
            os.kill(broker.pid, signal.SIGCONT)
        await eventually(lambda: not output.waiting)
    assert fates() == {"acknowledged": window + 100}


async def test_what_a_crashed_broker_had_not_acknowledged_is_sent_again(broker):
    sender, fates = chirpstack(broker.port), count_fates("chirpstack")
    async with serving(sender) as output:
        await eventually(lambda: sender.room)
        os.kill(broker.pid, signal.SIGSTOP)
        output.send(batch(uplink(*PAIR, payload=b"in doubt")))
        try:
            await eventually(lambda: len(sender.backlog) == 2 and not sender.backlog.lanes)
        finally:
            broker.kill()
        await eventually(lambda: not sender.room)
        output.send(batch(uplink(payload=b"queued")))
        # These block the loop, so the subscriber is there before the sender can come back.
        broker.start()
        broker.wait_until_ready()
        with chirpstack_events(broker.port) as events:
            await eventually(lambda: len(events) == 3 and not output.waiting)
    assert [frame.phy_payload for *_, frame in events] == [b"in doubt", b"in doubt", b"queued"]
    assert fates() == {"acknowledged": 3}


async def test_a_flood_is_batched_and_paced_and_holds_back_no_other_gateway():
    fates, flood = count_fates("semtech_udp"), 600
    with udp_server() as (port, received):
        sender = semtech(port)
        async with serving(sender) as output:
            await eventually(lambda: sender.ready)
            output.send(batch(*[uplink(payload=bytes(128))] * flood, uplink(copy(TOWER, 0))))
            await eventually(lambda: not output.waiting)
    roof_us = [arrived_us for arrived_us, eui, _ in received.datagrams if int(eui, 16) == ROOF]
    assert fates() == {"acknowledged": flood + 1}
    assert len(roof_us) <= flood / 3 + 1
    assert max(size for *_, size in received.datagrams) <= 1400
    assert min(fifth - first for first, fifth in zip(roof_us, roof_us[4:], strict=False)) >= 9_900
    assert [int(eui, 16) for _, eui, _ in received].index(TOWER) < 20


async def test_a_udp_server_gets_a_position_at_once_and_the_counts_when_a_gateway_leaves():
    with udp_server() as (port, received):
        async with serving(semtech(port)) as output:
            output.note_status(ROOF, ZURICH)
            output.note_status(TOWER, OFFLINE)
            await eventually(lambda: received.stats)
            output.send(batch(*[uplink()] * 7))
            await eventually(lambda: not output.waiting)
            output.note_status(ROOF, OFFLINE)
            await eventually(lambda: len(received.stats) == 2)
    assert [
        (int(eui, 16), stat["lati"], stat["rxok"], stat["rxfw"], stat["ackr"])
        for eui, stat in received.stats
    ] == [(ROOF, 47.37, 0, 0, 0), (ROOF, 47.37, 7, 7, 100)]


async def test_chirpstack_gets_each_state_retained_and_the_last_counts_on_stopping(broker):
    with chirpstack_events(broker.port, leaf="event/stats") as events:
        async with serving(chirpstack(broker.port)) as output:
            output.note_status(ROOF, ZURICH)
            output.note_status(TOWER, OFFLINE)
            await eventually(lambda: events)
            output.send(batch(*[uplink()] * 7))
        await eventually(lambda: len(events) == 2)
    assert [
        (int(stats.gateway_id, 16), stats.location.longitude, stats.rx_packets_received_ok)
        for *_, stats in events
    ] == [(ROOF, 8.54, 0), (ROOF, 8.54, 7)]
    with chirpstack_events(broker.port, leaf="state/conn") as states:
        await eventually(lambda: len(states) == 2)
    assert {int(one.gateway_id, 16): one.state for *_, one in states} == {ROOF: 1, TOWER: 0}
