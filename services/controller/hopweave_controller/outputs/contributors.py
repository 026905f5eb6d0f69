"""Turn pooled uplinks into one reception for each gateway that contributed."""

from collections.abc import Sequence

import numpy as np

from hopweave.phy.data_rates import DataRate
from hopweave.phy.header import Header
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.uplinks import FIRST_HEADER_COPY, HEADER_COPY, CopyTable, data_rate_of
from hopweave_controller.outputs.reception import Reception


def receptions(uplinks: Sequence[Uplink]) -> list[list[Reception]]:
    """For each uplink, the strongest first. One that has no LoRaWAN data rate gets none.

    A gateway's levels are the means of its copies, in dB. Its clock is read from its last burst,
    which is the nearest to the packet's end. Foreign copies are another packet's, and don't count.
    """
    found: list[list[Reception]] = [[] for _ in uplinks]
    rates = _data_rates(uplinks)
    packets = [
        (uplink.payload, sent.channel_hz, sent.end_us, sent.frequency_offset_hz)
        for uplink in uplinks
        for sent in [uplink.transmission]
    ]
    for owner, eui, lag_us, rssi_dbm, snr_db in _contributions(uplinks):
        payload, channel_hz, end_us, offset_hz = packets[owner]
        if rate := rates[owner]:
            measured = end_us + lag_us, rssi_dbm, snr_db, offset_hz
            found[owner].append(Reception(eui, payload, rate, channel_hz, *measured))
    return found


def _contributions(uplinks: Sequence[Uplink]) -> list[tuple[int, int, int, int, float]]:
    """For each uplink and gateway: the uplink's place, the EUI, the lag and the two levels."""
    messages = [uplink.copies for uplink in uplinks]
    counts = [len(message.fragment) for message in messages]
    copies, owners = CopyTable.read_many(messages, counts), np.arange(len(counts)).repeat(counts)
    number = copies.fragment.astype(np.int16)
    place_on_air = np.where(number >= FIRST_HEADER_COPY, number - HEADER_COPY - 1, number)
    rows = np.lexsort((place_on_air, copies.gateway, owners))
    rows = rows[copies.foreign[rows] == 0]
    if not len(rows):
        return []

    copies, owners = copies[rows], owners[rows]
    changes = (owners[1:] != owners[:-1]) | (copies.gateway[1:] != copies.gateway[:-1])
    first, last = np.flatnonzero(np.append(True, changes)), np.flatnonzero(np.append(changes, True))
    rssi_dbm, snr_db = (
        np.add.reduceat(levels, first, dtype=np.int64) / (last - first + 1)
        for levels in (copies.rssi_dbm, copies.snr_db)
    )
    columns = (
        *(owners[last], copies.gateway[last], copies.lag_us[last]),
        *(np.rint(rssi_dbm).astype(np.int64), snr_db.round(1)),
    )
    strongest_first = np.argsort(-rssi_dbm, kind="stable")
    return list(zip(*(values[strongest_first].tolist() for values in columns), strict=True))


def _data_rates(uplinks: Sequence[Uplink]) -> list[DataRate | None]:
    """A batch has few kinds of packet, so each kind is looked up once."""
    sent = [uplink.transmission for uplink in uplinks]
    header = Header.of([transmission.word for transmission in sent])
    shapes = np.column_stack((header.coding_rate, header.grid_code, header.width_code)).tolist()
    kinds = [(one.channel_hz, *shape) for one, shape in zip(sent, shapes, strict=True)]
    rates = {kind: data_rate_of(one) for kind, one in dict(zip(kinds, sent, strict=True)).items()}
    return [rates[kind] for kind in kinds]
