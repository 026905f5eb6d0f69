"""Write uplinks and losses. Each is a batch of one, so that joining their bytes makes a batch."""

from collections.abc import Mapping, Sequence

import numpy as np

from hopweave.arrays import Array, kernel, stack
from hopweave.phy.frame import MAX_FRAGMENTS
from hopweave.phy.header import countdowns, fragment_counts, payload_durations_us
from hopweave.phy.payload import encode_payloads, group_by_code
from hopweave.v1.uplink_pb2 import Loss, Losses, LossReason, Uplink, Uplinks
from hopweave.wire.forwarding import Packets
from hopweave.wire.uplinks import HEADER_COPY
from hopweave_controller.batch import Reported
from hopweave_controller.copies import Pool
from hopweave_controller.identity import uplink_id
from hopweave_controller.packet import Packet, fragment_of, measures, order_columns
from hopweave_controller.serialising import FOREIGN, delimited, descriptions
from hopweave_controller.timing import LATE_MS

_HEARD_BYTES = MAX_FRAGMENTS // 8 + 1


def pooled_uplinks(
    pool: Pool, payloads: Mapping[int, bytes], flawed: Sequence[int], now_us: int
) -> list[bytes]:
    """Only the rows that are `flawed` can have foreign copies."""
    records = _marked(pool, {row: payloads[row] for row in flawed}) if flawed else pool.table
    packets, spans = _chosen(pool, list(payloads))
    return _uplinks(packets, list(payloads.values()), records, spans, Uplink(decoded_us=now_us))


def losses(pool: Pool, reasons: Mapping[int, LossReason]) -> list[bytes]:
    packets, spans = _chosen(pool, list(reasons))
    field, orders = Loss.TRANSMISSION_FIELD_NUMBER, order_columns(packets)
    return [
        delimited(Losses.LOSSES_FIELD_NUMBER, known + Loss(reason=reason).SerializeToString())
        for known, reason in zip(
            descriptions(field, orders, pool.table, spans), reasons.values(), strict=True
        )
    ]


def gateway_uplinks(
    reported: Reported[Packets], packets: Sequence[Packet], start_us: Array, now_us: int
) -> list[bytes]:
    """The uplinks of packets that gateways decoded alone. All copies get the header's levels.

    `start_us` is when each report has its packet begin, by the network's time.
    """
    headers, masks = reported.rows.headers, reported.rows.heard
    lags_us = start_us - np.array([packet.start_us for packet in packets], np.int64)
    records, spans = _heard_records(
        stack(reported.gateways, headers.word, lags_us, headers.rssi_dbm, headers.snr_db),
        np.frombuffer(b"".join([mask.ljust(_HEARD_BYTES, b"\0") for mask in masks]), np.uint8),
    )
    shared = Uplink(decoded_by_gateway=True, decoded_us=now_us)
    return _uplinks(packets, reported.rows.payloads, records, spans, shared)


def _chosen(pool: Pool, rows: list[int]) -> tuple[list[Packet], Array]:
    bounds = pool.bounds.tolist()
    spans = stack([bounds[row] for row in rows], [bounds[row + 1] for row in rows])
    return [pool.packets[row] for row in rows], spans


def _uplinks(
    packets: Sequence[Packet], payloads: list[bytes], records: Array, spans: Array, shared: Uplink
) -> list[bytes]:
    """Serialised messages, joined, are one message with the fields of them all."""
    orders, late_us = order_columns(packets), shared.decoded_us - LATE_MS * 1000
    timely = shared.SerializeToString()
    late, messages = timely + Uplink(late=True).SerializeToString(), []
    described = descriptions(Uplink.TRANSMISSION_FIELD_NUMBER, orders, records, spans)
    for channel_hz, word, grid_offset, start_us, payload, known in zip(
        *orders[1:5].tolist(), payloads, described, strict=True
    ):
        name = uplink_id(channel_hz, word, grid_offset, start_us, payload)
        is_late = start_us < late_us and start_us + payload_durations_us(word) < late_us
        head = Uplink(id=name, payload=payload).SerializeToString()
        fields = b"".join((head, known, late if is_late else timely))
        messages.append(delimited(Uplinks.UPLINKS_FIELD_NUMBER, fields))
    return messages


def _marked(pool: Pool, payloads: Mapping[int, bytes]) -> Array:
    """The pool's records, with the foreign copies of these packets marked."""
    rows, records = np.fromiter(payloads, np.int64, len(payloads)), pool.table.copy()
    for code, wanted in group_by_code(pool.words[rows]):
        data = np.frombuffer(b"".join(payloads[row] for row in rows[wanted].tolist()), np.uint8)
        sent = encode_payloads(data.reshape(-1, code.payload_bytes), code.coding_rate)
        _mark(records, pool.bounds, rows[wanted], sent.astype(np.int64), code.masks.view(np.int64))
    return records


@kernel
def _mark(records: Array, bounds: Array, packets: Array, sent: Array, masks: Array) -> None:
    """A copy is foreign if over a quarter of its bits are wrong. Chance would make it half."""
    for place, packet in enumerate(packets):
        for record in records[bounds[packet] : bounds[packet + 1]]:
            fragment = fragment_of(record[2])
            if fragment < len(masks):
                mask = masks[fragment]
                errors = (record[1] ^ sent[place, fragment]) & mask
                record[2] |= FOREIGN * (_ones(errors) > _ones(mask) // 4)


@kernel
def _ones(bits: int) -> int:
    count = 0
    while bits:
        bits, count = bits & bits - 1, count + 1
    return count


@kernel
def _heard_records(reports: Array, masks: Array) -> tuple[Array, Array]:
    """For each report, a record of its header and one of each fragment in its mask."""
    most = 0
    for word in reports[1]:
        most += 1 + fragment_counts(word)
    records, spans = np.empty((most, 3), np.int64), np.empty((2, reports.shape[1]), np.int64)
    count = 0
    for row in range(reports.shape[1]):
        gateway, word, lag_us, rssi_dbm, snr_db = reports[:, row]
        spans[0, row] = count
        for fragment in range(-1, fragment_counts(word)):
            if fragment < 0 or masks[row * _HEARD_BYTES + (fragment >> 3)] << (fragment & 7) & 0x80:
                number = HEADER_COPY - countdowns(word) if fragment < 0 else fragment
                records[count, 0], records[count, 2] = (
                    gateway,
                    measures(lag_us, rssi_dbm, number, snr_db),
                )
                count += 1
        spans[1, row] = count
    return records, spans
