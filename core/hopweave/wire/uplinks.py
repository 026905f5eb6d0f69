"""Uplinks and losses as tables and as plain records. See `uplink.proto`."""

from dataclasses import dataclass
from typing import Any

from hopweave.arrays import Array
from hopweave.phy.data_rates import DATA_RATES, DataRate
from hopweave.phy.frame import MAX_REPLICAS, CodingRate
from hopweave.phy.header import Header
from hopweave.v1 import uplink_pb2
from hopweave.wire.table import Table, column
from hopweave.wire.topics import format_eui

HEADER_COPY = 255
"""`Copies.fragment` of the last header replica. Earlier replicas count down from it."""
FIRST_HEADER_COPY = HEADER_COPY - MAX_REPLICAS + 1


@dataclass(eq=False)
class CopyTable(Table):
    gateway: Array = column("<u8")
    fragment: Array = column("u1")
    lag_us: Array = column("<i2")
    rssi_dbm: Array = column("<i2")
    snr_db: Array = column("i1")
    foreign: Array = column("u1")


@dataclass(eq=False)
class SoftCopyTable(Table):
    gateway: Array = column("<u8")
    fragment: Array = column("u1")


def reason_name(reason: int) -> str:
    """A `LossReason` as it stands in metrics and results, such as "no_fragments"."""
    return str(uplink_pb2.LossReason.Name(reason)).removeprefix("LOSS_REASON_").lower()


def data_rate_of(transmission: uplink_pb2.Transmission) -> DataRate | None:
    """The LoRaWAN data rate, if it is one. US915/DR5 and AU915/DR7 differ only in their band."""
    header = Header.of(transmission.word)
    shape = int(header.coding_rate), int(header.width_slots), int(header.grid_step)
    other_band = "US915" if transmission.channel_hz >= 915_000_000 else "AU915"
    fitting = [
        r for r in DATA_RATES.values() if (r.coding_rate, r.width_slots, r.grid_step) == shape
    ]
    return min(fitting, key=lambda rate: rate.region == other_band, default=None)


def uplink_record(uplink: uplink_pb2.Uplink) -> dict[str, Any]:
    """One line of `uplinks.jsonl`."""
    return {
        "id": uplink.id,
        "payload": uplink.payload.hex(),
        "decoded_us": uplink.decoded_us,
        "decoded_by_gateway": uplink.decoded_by_gateway,
        "late": uplink.late,
        **_packet_record(uplink.transmission, uplink.copies),
        **({"soft": soft_record(uplink.soft)} if uplink.HasField("soft") else {}),
    }


def soft_record(soft: uplink_pb2.SoftHelp) -> dict[str, Any]:
    copies, fragments = SoftCopyTable.read(soft), dict[str, list[int]]()
    for eui, number in zip(copies.gateway.tolist(), copies.fragment.tolist(), strict=True):
        fragments.setdefault(format_eui(eui), []).append(number)
    return {"header": soft.header, "fragments": fragments}


def loss_record(loss: uplink_pb2.Loss) -> dict[str, Any]:
    return {"reason": reason_name(loss.reason), **_packet_record(loss.transmission, loss.copies)}


def _packet_record(sent: uplink_pb2.Transmission, message: uplink_pb2.Copies) -> dict[str, Any]:
    copies, header, rate = CopyTable.read(message), Header.of(sent.word), data_rate_of(sent)
    gateways: dict[str, dict[str, Any]] = {}
    columns = copies.gateway, copies.fragment, copies.foreign
    for eui, number, foreign in zip(*(values.tolist() for values in columns), strict=True):
        supplied = gateways.setdefault(format_eui(eui), {"headers": [], "fragments": []})
        if number >= FIRST_HEADER_COPY:
            supplied["headers"].append(HEADER_COPY - number)
        else:
            supplied.setdefault("foreign" if foreign else "fragments", []).append(number)
    return {
        "packet": sent.packet,
        "channel_hz": sent.channel_hz,
        "data_rate": rate.name if rate else None,
        "coding_rate": CodingRate(int(header.coding_rate)).label,
        "hop_id": int(header.hop_id),
        "grid_offset": sent.grid_offset,
        "frequency_offset_hz": sent.frequency_offset_hz,
        "payload_start_us": sent.payload_start_us,
        "end_us": sent.end_us,
        "gateways": gateways,
    }
