import random

import numpy as np

from hopweave.phy.origin import SAME_ORIGIN_HZ
from hopweave_controller.identity import packet_numbers
from hopweave_controller.index import PacketIndex, cell_of, is_near_edge
from hopweave_controller.packet import DELIVERED, Packet
from hopweave_controller.wakes import Wakes

TOLERANCE_US = 2000


def packet_at(word, start_us, origin_hz):
    return Packet(0, 1, word, start_us, origin_hz, 0, 0, 0, b"", b"")


def test_the_index_finds_what_a_search_of_every_packet_does():
    """The places crowd around the corner of four cells."""
    rng, index, placed, hits = random.Random(1), PacketIndex(TOLERANCE_US), [], 0
    for _ in range(3000):
        word, start_us = rng.choice([16, 32]), (1 << 40) + rng.randrange(-9000, 9000)
        origin_hz = (1 << 30) + rng.randrange(-900, 900)
        fitting = [
            p
            for p in placed
            if p.word == word
            and abs(p.start_us - start_us) <= TOLERANCE_US
            and abs(p.origin_hz - origin_hz) <= SAME_ORIGIN_HZ
        ]
        found = index.find(word, start_us, origin_hz)
        assert found in fitting if fitting else found is None
        if not is_near_edge(start_us, origin_hz, TOLERANCE_US):
            place = word, start_us, origin_hz
            assert index.find_in(cell_of(*place), *place) is found
        hits += found is not None
        if found is None:
            placed.append(packet_at(word, start_us, origin_hz))
            index.add(placed[-1])
        elif rng.random() < 0.5:
            index.unplace(placed.pop(rng.randrange(len(placed))))
    assert 1000 < hits < 2500


def test_a_packets_number_does_not_change_between_versions():
    """Gateways and Redis keep numbers across an upgrade."""
    place = np.array([[0x3A1B_1230], [1_800_000_000_123_456], [903_001_234]])
    assert packet_numbers(*place).tolist() == [2518232193]


def test_a_packet_wakes_once_and_only_while_it_is_open():
    wakes, (closed, twice, later) = Wakes(), (packet_at(16, n, 0) for n in range(3))
    for packet, time_ms in (later, 30), (closed, 10), (twice, 20), (twice, 21):
        wakes.add(packet, time_ms)
    closed.close(DELIVERED)
    assert (wakes.due_us, wakes.take(29), wakes.due_us) == (20_000, [twice], 30_000)
    assert (wakes.take(30), wakes.due_us) == ([later], None)
