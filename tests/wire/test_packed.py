"""The packed form carries what the tables do, to within its steps."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hopweave.phy.data_rates import DATA_RATES
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.forwarding import Fragments, Headers, Orders, Packets, origins_hz
from hopweave.wire.packed import pack_fragments, pack_headers, pack_orders
from hopweave.wire.table import MalformedError
from hopweave.wire.unpacking import parse_command, parse_report
from tests.support.packets import START_US, report, sample

PACKETS = st.builds(
    sample,
    seed=st.integers(0, 383),
    size=st.integers(1, 255),
    data_rate=st.sampled_from(list(DATA_RATES)),
    channel_hz=st.sampled_from([868_100_000, 903_000_000]),
    grid_offset=st.integers(-4, 3),
    carrier_error_hz=st.integers(-32_000, 32_000),
    payload_start_us=st.integers(START_US, START_US + 20_000_000),
    rssi_dbm=st.integers(-160, 0),
    snr_db=st.integers(-30, 40),
)


def unpacked(data, plain=b""):
    return parse_report(plain + Report(packed=data).SerializeToString())


def assert_same_place(found, row, expected):
    assert (found.channel_hz[row], found.word[row]) == (expected.channel_hz, expected.word)
    assert abs(found.payload_start_us[row] - expected.payload_start_us) <= 32
    assert abs(origins_hz(found)[row] - origins_hz(expected)) <= 7


@given(st.lists(PACKETS, min_size=1, max_size=6, unique_by=lambda packet: packet.hop_id))
def test_headers_packets_and_orders_survive(packets):
    headers = Headers.concatenate([packet.header(1) for packet in packets])
    masks = [bytes([0xA5]) * -(-packet.fragment_count // 8) for packet in packets]
    message = unpacked(pack_headers(headers, Packets(headers, [p.payload for p in packets], masks)))
    heard, whole = Headers.read(message.headers), Packets.read(message.packets)
    columns = headers.channel_hz, headers.word - 4, headers.payload_start_us, origins_hz(headers)
    rows = zip(range(len(packets)), *(column.tolist() for column in columns), strict=True)
    orders = Orders.read(
        parse_command(Command(packed=pack_orders(rows)).SerializeToString()).orders
    )
    for number, packet in enumerate(packets):
        (row,) = np.flatnonzero(heard.word == packet.header(1).word)
        for table in (heard, whole.headers):
            assert_same_place(table, row, packet.header(1))
            assert (table.rssi_dbm[row], table.snr_db[row]) == (packet.rssi_dbm, packet.snr_db)
        assert (whole.payloads[row], whole.heard[row]) == (packet.payload, masks[number])
        assert_same_place(orders, orders.packet.tolist().index(number), packet.order(number))


def test_fragments_survive_beside_plain_ones_in_blocks_of_any_length():
    long = sample(1, 255).fragments(2**32 - 1, range(129))
    long.lag_us[:] = -1280
    plain = sample(2).fragments(3, [4])
    found = Fragments.read(unpacked(pack_fragments(long), report(fragments=plain)).fragments)
    for name, values in vars(Fragments.concatenate([plain, long])).items():
        assert np.array_equal(getattr(found, name), values)


def test_a_known_answer():
    """The example of the protocol's page."""
    packet = sample(5, 20, grid_offset=3, rssi_dbm=-120, snr_db=-7)
    data = pack_headers(packet.header(2), Packets(Headers.empty(), [], []))
    assert data.hex(" ") == "01 c0 af d2 35 00 62 a2 5c 94 19 16 40 53 00 00 18 3e 78 f9"
    with pytest.raises(MalformedError, match="cut short"):
        unpacked(data[:-1])


@settings(max_examples=300)
@given(st.binary(max_size=80), st.integers(0, 255))
def test_any_bytes_give_whole_tables_or_a_clear_error(data, first):
    data = bytes([first & 0xC3]) + data
    with suppress(MalformedError):
        message = unpacked(data)
        tables = Headers.read(message.headers), Packets.read(message.packets)
        assert sum(map(len, tables)) + len(Fragments.read(message.fragments)) <= len(data) // 7
    with suppress(MalformedError):
        command = parse_command(Command(packed=data).SerializeToString())
        assert len(Orders.read(command.orders)) <= len(data) // 11
