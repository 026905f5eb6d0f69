"""A controller unpacks a whole batch in one kernel. Each report must still stand alone."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hopweave.v1.forwarding_pb2 import Report
from hopweave.wire.forwarding import Packets
from hopweave.wire.packed import pack_fragments, pack_headers, pack_orders
from hopweave.wire.table import MalformedError
from hopweave.wire.unpacking import parse_report
from hopweave_controller.allowance import Allowances
from hopweave_controller.intake import read_reports
from tests.support.packets import START_US, dropped, sample


def packed(seed):
    packet = sample(seed, 10 + seed, rssi_dbm=-100 - seed, snr_db=-seed)
    whole = Packets(packet.header(0), [packet.payload], [bytes(-(-packet.fragment_count // 8))])
    return pack_headers(packet.header(1), whole) + pack_fragments(packet.fragments(seed, [0, 2]))


def read(messages):
    return read_reports(messages, Allowances(1e6), START_US)


def contents(batch):
    tables = batch.headers.rows, batch.packets.rows.headers, batch.fragments.rows
    senders = batch.headers.gateways, batch.packets.gateways, batch.fragments.gateways
    return (
        [np.asarray(column).tolist() for table in tables for column in vars(table).values()],
        [gateways.tolist() for gateways in senders],
        (batch.packets.rows.payloads, batch.packets.rows.heard, batch.sequences),
    )


def test_a_bad_report_is_dropped_whole_and_its_neighbours_stay():
    order = pack_orders([(1, 868_100_000, 0, START_US, 868_100_000)])
    parts = [packed(1), packed(2)[:-1], packed(3) + order, packed(4) + b"\xc1", packed(5)]
    before = dropped("malformed_message")
    batch = read(
        (n, Report(packed=part, sequence=n).SerializeToString()) for n, part in enumerate(parts, 1)
    )
    assert dropped("malformed_message") == before + 3
    assert batch.sequences == [(1, 1), (5, 5)]
    assert batch.packets.rows.payloads == [sample(1, 11).payload, sample(5, 15).payload]
    assert batch.headers.gateways.tolist() == batch.packets.gateways.tolist() == [1, 5]
    assert batch.fragments.gateways.tolist() == batch.fragments.rows.packet.tolist() == [1, 1, 5, 5]


@st.composite
def damaged(draw):
    data = bytearray(packed(draw(st.integers(0, 9))))
    places = st.integers(0, len(data) - 1)
    for at, value in draw(st.dictionaries(places, st.integers(0, 255), max_size=3)).items():
        data[at] = value
    return bytes(data[: draw(st.none() | places)])


@settings(max_examples=200)
@given(st.lists(damaged(), max_size=5))
def test_the_kernel_reads_what_plain_python_does(parts):
    sent = [Report(packed=part, sequence=1).SerializeToString() for part in parts]
    tables = []
    for message in sent:
        try:
            tables.append(parse_report(message).SerializeToString())
        except MalformedError:
            tables.append(b"")
    assert contents(read(enumerate(sent))) == contents(read(enumerate(tables)))
