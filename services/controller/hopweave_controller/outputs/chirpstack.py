"""ChirpStack 4's gateway messages: `gw.UplinkFrame`, `gw.GatewayStats` and `gw.ConnState`.

The fields are written here, by their numbers in ChirpStack's gw.proto, because `chirpstack-api`
would bring gRPC into every controller. The tests compare the bytes with that package's.
"""

import struct
import zlib
from functools import lru_cache

from hopweave.phy.data_rates import DataRate
from hopweave.phy.frame import CodingRate
from hopweave.wire.topics import format_eui
from hopweave_controller.outputs.gateway_stats import GatewayStats
from hopweave_controller.outputs.reception import Reception, width_khz

_CODE_RATES = {CodingRate.CR_1_3: 6, CodingRate.CR_2_3: 2}
"""`CR_2_6` and `CR_4_6`."""
_CRC_OK = 2
_VARINT, _FIXED_64, _LENGTH_DELIMITED, _FIXED_32 = 0, 1, 2, 5
_ONE_BYTE = [bytes([value]) for value in range(0x80)]


def event_topic(prefix: str, gateway_eui: int, event: str = "up") -> str:
    return f"{prefix}/gateway/{format_eui(gateway_eui)}/event/{event}"


def state_topic(prefix: str, gateway_eui: int) -> str:
    return f"{prefix}/gateway/{format_eui(gateway_eui)}/state/conn"


def uplink_event(reception: Reception) -> bytes:
    return (
        _bytes(1, reception.payload)
        + _tx_info(reception.channel_hz, reception.data_rate)
        + _bytes(5, _rx_info(reception))
    )


def stats_event(stats: GatewayStats, time_us: int) -> bytes:
    location = b""
    if stats.degrees:
        location = _bytes(3, _double(1, stats.degrees[0]) + _double(2, stats.degrees[1]))
    per_frequency = (_integer(1, hz) + _integer(2, n) for hz, n in stats.per_channel.items())
    per_modulation = (_bytes(1, _modulation(r)) + _integer(2, n) for r, n in stats.per_rate.items())
    return (
        _bytes(2, _timestamp(time_us))
        + location
        + _integer(5, stats.receptions)  # rx_packets_received
        + _integer(6, stats.receptions)  # rx_packets_received_ok
        + b"".join(_bytes(13, entry) for entry in per_frequency)
        + b"".join(_bytes(15, entry) for entry in per_modulation)
        + _bytes(17, format_eui(stats.gateway_eui).encode())
    )


def conn_state(gateway_eui: int, *, online: bool) -> bytes:
    return _integer(2, online) + _bytes(3, format_eui(gateway_eui).encode())


@lru_cache(maxsize=1024)
def _tx_info(channel_hz: int, rate: DataRate) -> bytes:
    """Nothing here may depend on the gateway: ChirpStack merges events only if this is equal."""
    return _bytes(4, _integer(1, channel_hz) + _bytes(2, _modulation(rate)))


def _modulation(rate: DataRate) -> bytes:
    lr_fhss = (
        _integer(1, width_khz(rate) * 1000)  # operating_channel_width
        + _integer(3, rate.grid_step)
        + _integer(4, _CODE_RATES[rate.coding_rate])
    )
    return _bytes(5, lr_fhss)


def _rx_info(reception: Reception) -> bytes:
    # The gateway bridge's form of the context, so that it can turn a downlink's into a `tmst`.
    context = reception.counter_us.to_bytes(4, "big")
    return (
        _bytes(1, format_eui(reception.gateway_eui).encode())
        + _integer(2, zlib.crc32(reception.payload + context))  # uplink_id
        + _bytes(3, _timestamp(reception.end_us))  # gw_time
        + _integer(6, reception.rssi_dbm)
        + _float(7, reception.snr_db)
        + _bytes(13, context)
        + _integer(16, _CRC_OK)
    )


def _timestamp(time_us: int) -> bytes:
    seconds, micros = divmod(time_us, 1_000_000)
    return _integer(1, seconds) + _integer(2, micros * 1000)


def _bytes(field: int, value: bytes) -> bytes:
    return _varint(field << 3 | _LENGTH_DELIMITED) + _varint(len(value)) + value


def _integer(field: int, value: int) -> bytes:
    return _varint(field << 3 | _VARINT) + _varint(value % 2**64) if value else b""


def _float(field: int, value: float) -> bytes:
    return _varint(field << 3 | _FIXED_32) + struct.pack("<f", value) if value else b""


def _double(field: int, value: float) -> bytes:
    return _varint(field << 3 | _FIXED_64) + struct.pack("<d", value) if value else b""


def _varint(value: int) -> bytes:
    if value < 0x80:
        return _ONE_BYTE[value]
    groups = []
    while value > 0x7F:
        groups.append(value & 0x7F | 0x80)
        value >>= 7
    groups.append(value)
    return bytes(groups)
