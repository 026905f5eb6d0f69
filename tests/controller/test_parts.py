"""The parts of the controller that need no server."""

import struct

import numpy as np
import pytest

from hopweave_controller import inbox
from hopweave_controller.roster import Roster
from hopweave_controller.storage.records import HEAD, RECORD, OpenPackets
from tests.controller.driver import status
from tests.support.packets import dropped


def test_a_full_inbox_sheds_its_oldest_and_still_acknowledges_in_order():
    queue, acknowledged, before = inbox.Inbox(), [], dropped("inbox_full")
    total = inbox.MAX_MESSAGES + 5
    for number in range(total):
        queue.add(number, b"x", lambda number=number: acknowledged.append(number))
    assert not acknowledged
    kept = []
    while len(queue):
        taken = queue.take()
        kept += [gateway for gateway, _ in taken.reports]
        for acknowledge in taken.acknowledgements:
            acknowledge()
    assert kept == list(range(5, total))
    assert acknowledged == list(range(total))
    assert dropped("inbox_full") == before + 5


def test_neighbours_wrap_around_a_torus():
    roster = Roster()
    for gateway in range(10):
        roster.note(gateway, status(100 * gateway, wrap_x_m=1000, wrap_y_m=1000))
    assert roster.around([0], 2) == {9, 0, 1}
    roster.note(9, status(online=False))
    assert roster.around([0], 3) == {8, 0, 1, 2}


def test_neighbours_by_degrees_cross_the_date_line_and_include_the_unplaced():
    roster = Roster()
    for gateway, longitude in enumerate((179.99, -179.99, 179.9)):
        roster.note(gateway, status(latitude=-17, longitude=longitude))
    roster.note(3, status())
    assert roster.around([0], 1) == {0, 1, 3}
    assert roster.around([3], 1) == {0, 1, 2, 3}
    assert roster.around([8], 1) == {0, 1, 2, 3, 8}


def test_stored_packets_parse_as_they_were_plainly_packed():
    rng, data, heads, records, soft, owners = np.random.default_rng(1), b"", [], [], [], []
    for number in range(20):
        heads.append(rng.bytes(HEAD.itemsize))
        packet = heads[-1] + bytes([number]) + rng.bytes(number)
        for _ in range(rng.integers(1, 9)):
            extra = rng.bytes(48 * rng.integers(2))
            records.append(bytes([RECORD.itemsize + len(extra)]) + rng.bytes(RECORD.itemsize - 1))
            packet += records[-1] + extra
            soft.append(extra or bytes(48))
            owners.append(number)
        data += struct.pack("<II", 2**32 - 1 - number, len(packet)) + packet
    parsed = OpenPackets.parse(data)
    assert parsed.orders.packet.tolist() == [2**32 - 1 - number for number in range(20)]
    assert parsed.orders.word.tolist() == [int.from_bytes(head[4:8], "little") for head in heads]
    assert parsed.distinct.tolist() == list(range(20))
    assert parsed.owners.tolist() == owners
    assert parsed.records.tobytes() == b"".join(records)
    assert parsed.soft_bits.tobytes() == b"".join(soft)
    with pytest.raises(ValueError, match="cut short"):
        OpenPackets.parse(data[:-1])
