"""The uplinks as a pcap with LoRaTap headers, and the keys with which Wireshark checks them."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from hopweave.v1.uplink_pb2 import Uplink
from hopweave_controller.outputs.contributors import receptions
from hopweave_controller.outputs.reception import Reception
from hopweave_sim.lorawan import Device

_LINKTYPE_LORATAP = 270
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _LINKTYPE_LORATAP)
_RECORD_HEADER = struct.Struct("<IIII")
# Version 0: length, frequency, three levels, SNR and sync word. The zeros in the middle are the
# bandwidth and the spreading factor, which cannot describe LR-FHSS.
_LORATAP = struct.Struct(">xxHIxxBBBbB")
_RSSI_FLOOR_DBM = -139
_UNKNOWN = 255
_LORAWAN_SYNC_WORD = 0x34
_UPLINKS_AT_ONCE = 4096


def write_pcap(path: Path, uplinks: Sequence[Uplink]) -> None:
    """Each packet once, at its end, with the levels of its strongest gateway."""
    distinct = {uplink.id: uplink for uplink in uplinks}
    in_order = sorted(distinct.values(), key=lambda uplink: uplink.transmission.end_us)
    with path.open("wb") as file:
        file.write(_FILE_HEADER)
        for uplink, heard in zip(in_order, _receptions(in_order), strict=True):
            data = _loratap(uplink.transmission.channel_hz, heard) + uplink.payload
            seconds, micros = divmod(uplink.transmission.end_us, 1_000_000)
            file.write(_RECORD_HEADER.pack(seconds % 2**32, micros, len(data), len(data)) + data)


def write_key_table(folder: Path, devices: Sequence[Device], uplinks: Sequence[Uplink]) -> None:
    """Only the devices that were heard: Wireshark searches the whole table for each frame."""
    heard = {uplink.payload[1:5] for uplink in uplinks}
    lines = ["# Device address in the order of the air, NwkSKey, AppSKey, AppEUI\n"]
    for device in devices:
        if (address := device.dev_addr.to_bytes(4, "little")) in heard:
            fields = address, device.nwk_s_key, device.app_s_key, bytes(8)
            lines.append(",".join(f'"{field.hex()}"' for field in fields) + "\n")
    folder.mkdir(exist_ok=True)
    (folder / "encryption_keys_lorawan").write_text("".join(lines), encoding="ascii")


def _receptions(uplinks: Sequence[Uplink]) -> Iterator[list[Reception]]:
    for first in range(0, len(uplinks), _UPLINKS_AT_ONCE):
        yield from receptions(uplinks[first : first + _UPLINKS_AT_ONCE])


def _loratap(channel_hz: int, heard: Sequence[Reception]) -> bytes:
    rssi_dbm, snr_db = (heard[0].rssi_dbm, heard[0].snr_db) if heard else (_RSSI_FLOOR_DBM, 0)
    level = max(rssi_dbm - _RSSI_FLOOR_DBM, 0)
    quarters = min(max(round(4 * snr_db), -128), 127)
    # The packet's level alone is in quarters of a dB when the SNR is negative.
    levels = (min(one, _UNKNOWN) for one in (4 * level if quarters < 0 else level, level, level))
    return _LORATAP.pack(_LORATAP.size, channel_hz, *levels, quarters, _LORAWAN_SYNC_WORD)
