"""Write uplinks and losses. Each is a batch of one, so that joining their bytes makes a batch."""

from collections.abc import Mapping

import numpy as np
from google.protobuf.message import Message

from hopweave.arrays import Array
from hopweave.phy import fragments, header
from hopweave.phy.payload import encode_payloads, group_by_code
from hopweave.v1 import uplink_pb2
from hopweave.wire.forwarding import Orders, Packets, end_us
from hopweave.wire.uplinks import HEADER_COPY, CopyTable
from hopweave_controller.identity import uplink_id
from hopweave_controller.storage.records import OpenPackets

_COLUMNS = ("gateway", "fragment", "lag_us", "rssi_dbm", "snr_db")


class _Writer:
    """Fills in what uplinks and losses share. Columns are converted once, for all the rows."""

    def __init__(self, orders: Orders, owners: Array, copies: CopyTable) -> None:
        columns = (*vars(orders).values(), end_us(orders))
        self._transmissions = list(zip(*(values.tolist() for values in columns), strict=True))
        self._bounds = owners.searchsorted(np.arange(len(orders) + 1)).tolist()
        self._copies = uplink_pb2.Copies()
        copies.write(self._copies)
        self._columns = [(name, getattr(self._copies, name)) for name in vars(copies)]
        self._sizes = [len(data) // max(len(owners), 1) for _, data in self._columns]

    def uplink(self, row: int, payload: bytes, now_us: int, *, by_gateway: bool = False) -> bytes:
        _, channel_hz, word, grid_offset, start_us, _ = self._transmissions[row]
        batch = uplink_pb2.Uplinks()
        uplink = batch.uplinks.add(
            id=uplink_id(channel_hz, word, grid_offset, start_us, payload),
            payload=payload,
            decoded_by_gateway=by_gateway,
            decoded_us=now_us,
        )
        return self._finish(row, batch, uplink)

    def loss(self, row: int, reason: uplink_pb2.LossReason) -> bytes:
        batch = uplink_pb2.Losses()
        return self._finish(row, batch, batch.losses.add(reason=reason))

    def _finish(self, row: int, batch: Message, item: uplink_pb2.Uplink | uplink_pb2.Loss) -> bytes:
        sent, copies = item.transmission, item.copies
        (
            sent.packet,
            sent.channel_hz,
            sent.word,
            sent.grid_offset,
            sent.payload_start_us,
            sent.end_us,
        ) = self._transmissions[row]
        first, last = self._bounds[row], self._bounds[row + 1]
        for (name, data), size in zip(self._columns, self._sizes, strict=True):
            setattr(copies, name, data[first * size : last * size])
        return batch.SerializeToString()


def pooled_uplinks(packets: OpenPackets, payloads: Mapping[int, bytes], now_us: int) -> list[bytes]:
    writer = _stored_writer(packets, _foreign_copies(packets, payloads))
    return [writer.uplink(row, payload, now_us) for row, payload in payloads.items()]


def losses(packets: OpenPackets, reasons: Mapping[int, uplink_pb2.LossReason]) -> list[bytes]:
    writer = _stored_writer(packets, np.zeros(len(packets.owners), bool))
    return [writer.loss(row, reason) for row, reason in reasons.items()]


def gateway_uplinks(packets: Packets, gateways: Array, orders: Orders, now_us: int) -> list[bytes]:
    """The uplinks of packets that gateways decoded alone. All copies get the header's levels."""
    headers = packets.headers
    replicas = HEADER_COPY - header.Header.of(headers.word).countdown
    numbers = [
        [replica, *np.flatnonzero(np.unpackbits(np.frombuffer(heard, np.uint8), count=count))]
        for replica, heard, count in zip(
            replicas, packets.heard, header.fragment_counts(headers.word), strict=True
        )
    ]
    owners = np.arange(len(packets)).repeat([len(of_packet) for of_packet in numbers])
    copies = CopyTable(
        gateways[owners],
        np.concatenate(numbers),
        (headers.payload_start_us - orders.payload_start_us)[owners],
        headers.rssi_dbm[owners],
        headers.snr_db[owners],
        np.zeros(len(owners), bool),
    )
    writer = _Writer(orders, owners, copies)
    return [
        writer.uplink(*numbered, now_us, by_gateway=True)
        for numbered in enumerate(packets.payloads)
    ]


def _stored_writer(packets: OpenPackets, foreign: Array) -> _Writer:
    columns = {name: packets.records[name] for name in _COLUMNS}
    return _Writer(packets.orders, packets.owners, CopyTable(**columns, foreign=foreign))


def _foreign_copies(packets: OpenPackets, payloads: Mapping[int, bytes]) -> Array:
    """Mark the copies that are wrong in over a quarter of their bits. Chance would make it half."""
    rows = np.fromiter(payloads, np.int64, len(payloads))
    heard, numbers = fragments.from_bytes(packets.records["bits"]), packets.records["fragment"]
    foreign = np.zeros(len(heard), bool)
    for code, wanted in group_by_code(packets.orders.word[rows]):
        data = np.frombuffer(b"".join(payloads[row] for row in rows[wanted].tolist()), np.uint8)
        sent = encode_payloads(data.reshape(-1, code.payload_bytes), code.coding_rate)
        places = np.full(len(packets), -1)
        places[rows[wanted]] = np.arange(len(sent))
        mine = (places[packets.owners] >= 0) & (numbers < code.fragment_count)
        masks = code.masks[numbers[mine]]
        errors = (heard[mine] ^ sent[places[packets.owners[mine]], numbers[mine]]) & masks
        foreign[mine] = np.bitwise_count(errors) > np.bitwise_count(masks) // 4
    return foreign
