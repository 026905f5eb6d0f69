"""A gateway on samples: its logic with no I/O, and then its sources."""

import socket
import threading

import numpy as np
import pytest

from hopweave.phy.origin import nearest_grid
from hopweave.policy import Policy
from hopweave.receiver.iq import rtl_tcp
from hopweave.receiver.stream import Receiver
from hopweave.service.address import Address
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import Fragments, Headers, Orders, origins_hz
from hopweave_gateway.agent import AgentSettings
from hopweave_gateway.iq.agent import ReceivingAgent
from hopweave_gateway.iq.radio import Radio
from hopweave_gateway.iq.sources import RtlTcpSource
from hopweave_gateway.iq.timebase import Block, Timebase
from tests.gateway.drops import dropped
from tests.receiver.signals import RATE, in_noise, noise, packet_of, plain_waveform
from tests.support.waiting import wait_until

ZERO_US, CHANNEL_HZ, OFFSET_HZ = 1_800_000_000_000_000, 868_100_000, 5432
PAYLOAD = b"ordered"
PACKET = packet_of(PAYLOAD)
START_US = ZERO_US + 100_000 + 5750 + 3 * 233_472
SENT = np.packbits([np.pad(bits[2:], (0, 50 - len(bits))) for bits in PACKET.bursts[3:]], axis=1)


def air(without=slice(0)):
    waveform = plain_waveform(PACKET, offset_hz=OFFSET_HZ)
    waveform[without] = 0
    return np.concatenate([in_noise(waveform, 14), noise(round(0.5 * RATE), seed=1)])


HEADERS, LATER_FRAGMENTS = slice(round(0.706 * RATE)), slice(round(0.808 * RATE), None)


class Station:
    def __init__(self, policy=Policy.BROADCAST):
        self.timebase, self.count = Timebase(RATE), 0
        receiver = Receiver(RATE, step_s=0.25, lookback_s=3)
        where = {"centre_hz": CHANNEL_HZ, "channels_hz": [CHANNEL_HZ], "tolerance_us": 2000}
        radio = Radio(receiver, self.timebase, **where)
        self.agent = ReceivingAgent(AgentSettings(policy=policy), radio)

    def hear(self, samples):
        self.count += len(samples)
        block = Block(samples, ZERO_US + round(self.count / RATE * 1e6))
        for piece in self.timebase.add(block) + self.timebase.flush():
            self.agent.receive_samples(piece, 0)
        return self.report()

    def order(self, **more):
        word, channel_hz = np.array([PACKET.word], np.uint32), np.array([CHANNEL_HZ])
        grid_offset, residual_hz = nearest_grid(word, channel_hz, channel_hz + OFFSET_HZ + 25)
        start_us, command = np.array([START_US + 700]), Command(**more)
        Orders(np.array([9]), channel_hz, word, grid_offset, start_us, residual_hz).write(
            command.orders
        )
        self.agent.receive_command(command.SerializeToString(), 0)
        self.agent.serve(0)
        return self.report()

    def report(self):
        return Report.FromString(b"".join(self.agent.take_reports(0)))


def test_a_header_is_reported_at_once_and_its_order_is_answered_when_the_packet_ends():
    station, samples = Station(), air()
    headers = Headers.read(station.hear(samples[: round(0.8 * RATE)]).headers)
    assert headers.payload_start_us.tolist() == [pytest.approx(START_US, abs=100)]
    assert origins_hz(headers)[0] == pytest.approx(CHANNEL_HZ + OFFSET_HZ, abs=10)
    assert headers.snr_db[0] == pytest.approx(14 - 24, abs=1)
    assert not station.order().HasField("fragments")
    report = station.hear(samples[round(0.8 * RATE) :])
    assert report.packets.payloads == PAYLOAD
    fragments = Fragments.read(report.fragments)
    assert (fragments.bits == SENT).all() and set(fragments.packet) == {9}


def test_a_late_order_is_served_from_the_samples_though_no_header_was_heard():
    station = Station()
    assert not station.hear(air(without=HEADERS)).HasField("headers")
    fragments = Fragments.read(station.order().fragments)
    assert (fragments.bits == SENT).all()
    assert (np.packbits(fragments.soft_bits > 0, axis=1) == SENT).all()
    assert fragments.lag_us[0] == pytest.approx(-700, abs=150)
    assert not station.order().HasField("fragments")


def test_an_order_beyond_the_lookback_is_counted_and_a_released_one_is_not_served():
    station, before = Station(), dropped("beyond_lookback")
    station.hear(np.concatenate([air(without=HEADERS), noise(round(3 * RATE))]))
    assert not station.order().HasField("fragments")
    assert dropped("beyond_lookback") == before + 1
    station = Station()
    station.hear(air(without=HEADERS))
    assert not station.order(releases=(9).to_bytes(4, "little")).HasField("fragments")


def test_a_lean_gateway_sends_the_payload_or_else_the_header_and_then_what_it_heard():
    report = Station(Policy.LEAN).hear(air())
    assert report.packets.payloads == PAYLOAD and not report.HasField("headers")
    station = Station(Policy.LEAN)
    report = station.hear(air(without=LATER_FRAGMENTS))
    assert report.HasField("headers") and not report.HasField("packets")
    assert Fragments.read(station.order().fragments).fragment.tolist() == [0]


def test_an_rtl_tcp_source_tunes_keeps_i_and_q_paired_and_reconnects():
    commands, blocks = [], []

    def serve():
        for _ in range(2):
            link, _ = server.accept()
            with link:
                link.sendall(rtl_tcp.GREETING)
                commands.append(link.recv(20, socket.MSG_WAITALL))
                link.sendall(bytes([255, 0] * 5 + [255]))

    with socket.create_server(("127.0.0.1", 0)) as server:
        tuning = {"sample_rate": 250e3, "centre_hz": 868.1e6, "gain_db": 40.2}
        source = RtlTcpSource(Address(*server.getsockname()), **tuning, connect_timeout_s=0)
        threading.Thread(target=serve, daemon=True).start()
        source.start()
        wait_until(lambda: blocks.extend(filter(None, [source.take()])) or len(blocks) == 2)
        source.stop()
    assert list(rtl_tcp.COMMAND.iter_unpack(commands[1])) == [
        (2, 250_000),
        (1, 868_100_000),
        (3, 1),
        (4, 402),
    ]
    for block in blocks:
        assert block.skipped is None and block.samples == pytest.approx([1 - 1j] * 5, abs=0.01)
