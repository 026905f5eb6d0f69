"""Write uplinks and losses. Each is a batch of one, so that joining their bytes makes a batch."""

from collections.abc import Mapping, Sequence

import numpy as np
from google.protobuf.message import Message

from hopweave.arrays import Array
from hopweave.phy import header
from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.phy.payload import encode_payloads, group_by_code
from hopweave.v1 import uplink_pb2
from hopweave.wire.forwarding import Orders, Packets, end_us, origins_hz
from hopweave.wire.uplinks import HEADER_COPY, CopyTable
from hopweave_controller.batch import Reported
from hopweave_controller.copies import Pool
from hopweave_controller.identity import uplink_id
from hopweave_controller.packet import Packet, orders_for
from hopweave_controller.timing import LATE_MS

_COLUMNS = ("gateway", "fragment", "lag_us", "rssi_dbm", "snr_db")


class _Writer:
    """Fills in what uplinks and losses share. Columns are converted once, for all the rows."""

    def __init__(self, orders: Orders, bounds: Array, copies: CopyTable) -> None:
        columns = (
            *(orders.packet, orders.channel_hz, orders.word, orders.grid_offset),
            *(orders.payload_start_us, end_us(orders), origins_hz(orders) - orders.channel_hz),
        )
        self._transmissions = list(zip(*(values.tolist() for values in columns), strict=True))
        self._bounds = bounds.tolist()
        self._copies = uplink_pb2.Copies()
        copies.write(self._copies)
        self._columns = [(name, getattr(self._copies, name)) for name in vars(copies)]
        self._sizes = [len(data) // max(len(copies), 1) for _, data in self._columns]

    def uplink(self, row: int, payload: bytes, now_us: int, *, by_gateway: bool = False) -> bytes:
        _, channel_hz, word, grid_offset, start_us, end_us, _ = self._transmissions[row]
        batch = uplink_pb2.Uplinks()
        uplink = batch.uplinks.add(
            id=uplink_id(channel_hz, word, grid_offset, start_us, payload),
            payload=payload,
            decoded_by_gateway=by_gateway,
            decoded_us=now_us,
            late=now_us > end_us + LATE_MS * 1000,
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
            sent.frequency_offset_hz,
        ) = self._transmissions[row]
        first, last = self._bounds[row], self._bounds[row + 1]
        for (name, data), size in zip(self._columns, self._sizes, strict=True):
            setattr(copies, name, data[first * size : last * size])
        return batch.SerializeToString()


def pooled_uplinks(pool: Pool, payloads: Mapping[int, bytes], now_us: int) -> list[bytes]:
    writer = _pool_writer(pool, _foreign_copies(pool, payloads))
    return [writer.uplink(row, payload, now_us) for row, payload in payloads.items()]


def losses(pool: Pool, reasons: Mapping[int, uplink_pb2.LossReason]) -> list[bytes]:
    writer = _pool_writer(pool, np.zeros(len(pool.records), bool))
    return [writer.loss(row, reason) for row, reason in reasons.items()]


def gateway_uplinks(
    reported: Reported[Packets], packets: Sequence[Packet], start_us: Array, now_us: int
) -> list[bytes]:
    """The uplinks of packets that gateways decoded alone. All copies get the header's levels.

    `start_us` is when each report has its packet begin, by the network's time.
    """
    headers, orders = reported.rows.headers, orders_for(packets)
    masks = b"".join(
        b"\1" + heard.ljust(MAX_FRAGMENTS // 8 + 1, b"\0") for heard in reported.rows.heard
    )
    # The header replica takes the place of fragment -1.
    heard = np.unpackbits(np.frombuffer(masks, np.uint8).reshape(len(packets), -1), axis=1)[:, 7:]
    heard &= np.arange(heard.shape[1]) <= header.fragment_counts(headers.word)[:, None]
    owners, places = np.nonzero(heard)
    replicas = HEADER_COPY - header.Header.of(headers.word).countdown
    copies = CopyTable(
        reported.gateways[owners],
        np.where(places, places - 1, replicas[owners]),
        (start_us - orders.payload_start_us)[owners],
        headers.rssi_dbm[owners],
        headers.snr_db[owners],
        np.zeros(len(owners), bool),
    )
    writer = _Writer(orders, owners.searchsorted(np.arange(len(packets) + 1)), copies)
    return [
        writer.uplink(*numbered, now_us, by_gateway=True)
        for numbered in enumerate(reported.rows.payloads)
    ]


def _pool_writer(pool: Pool, foreign: Array) -> _Writer:
    columns = {name: pool.records[name] for name in _COLUMNS}
    return _Writer(pool.orders, pool.bounds, CopyTable(**columns, foreign=foreign))


def _foreign_copies(pool: Pool, payloads: Mapping[int, bytes]) -> Array:
    """Mark the copies that are wrong in over a quarter of their bits. Chance would make it half."""
    rows, owners = np.fromiter(payloads, np.int64, len(payloads)), pool.owners
    heard, numbers = pool.records["bits"], pool.records["fragment"]
    foreign = np.zeros(len(heard), bool)
    for code, wanted in group_by_code(pool.orders.word[rows]):
        data = np.frombuffer(b"".join(payloads[row] for row in rows[wanted].tolist()), np.uint8)
        sent = encode_payloads(data.reshape(-1, code.payload_bytes), code.coding_rate)
        places = np.full(len(pool), -1)
        places[rows[wanted]] = np.arange(len(sent))
        mine = (places[owners] >= 0) & (numbers < code.fragment_count)
        masks = code.masks[numbers[mine]]
        errors = (heard[mine] ^ sent[places[owners[mine]], numbers[mine]]) & masks
        foreign[mine] = np.bitwise_count(errors) > np.bitwise_count(masks) // 4
    return foreign
