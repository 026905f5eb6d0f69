import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from hopweave.v1.uplink_pb2 import Uplink, Uplinks
from hopweave.wire.forwarding import end_us, origins_hz
from hopweave.wire.uplinks import CopyTable
from hopweave_controller.packet import RECORD, Packet, order_columns, orders_for
from hopweave_controller.serialising import FOREIGN, delimited, descriptions
from tests.support.packets import sample

WORD = int(sample().air.word)


@given(
    number=st.integers(0, 2**32 - 1),
    channel_hz=st.integers(1, 2**32 - 1),
    start_us=st.integers(1, 2**52 - 1),
    off_hz=st.integers(-50_000, 50_000),
    counts=st.lists(st.sampled_from([1, 2, 8, 16, 64, 128, 3000]), min_size=1, max_size=3),
)
@example(number=0, channel_hz=903_000_000, start_us=1, off_hz=0, counts=[1])
def test_the_bytes_are_those_that_protobuf_writes(number, channel_hz, start_us, off_hz, counts):
    rng, ends = np.random.default_rng(number), np.cumsum(counts)
    records = np.frombuffer(bytearray(rng.bytes(ends[-1] * RECORD.itemsize)), RECORD)
    records["has_soft_bits"] %= 2
    foreign, table = (
        rng.integers(2, size=len(records)),
        records.view(np.int64).reshape(-1, 3).copy(),
    )
    table[:, 2] |= foreign * FOREIGN
    packet = Packet(number, channel_hz, WORD, start_us, channel_hz + off_hz, 0, 0, 0, b"", b"")
    order, spans = orders_for([packet]), np.array([ends - counts, ends])
    columns = (records[name] for name in ("gateway", "fragment", "lag_us", "rssi_dbm", "snr_db"))
    copies = CopyTable(*columns, foreign)

    written = descriptions(3, order_columns([packet] * len(counts)), table, spans)
    for data, span in zip(written, spans.T, strict=True):
        transmission = {
            **{"packet": number, "channel_hz": channel_hz, "word": WORD},
            **{"grid_offset": order.grid_offset[0], "payload_start_us": start_us},
            **{
                "end_us": end_us(order)[0],
                "frequency_offset_hz": origins_hz(order)[0] - channel_hz,
            },
        }
        uplink = Uplink(transmission=transmission)
        copies[slice(*span)].write(uplink.copies)
        assert data == uplink.SerializeToString()
        assert delimited(1, data) == Uplinks(uplinks=[uplink]).SerializeToString()
