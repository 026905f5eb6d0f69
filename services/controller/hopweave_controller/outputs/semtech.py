"""PUSH_DATA datagrams of Semtech's UDP protocol, version 2: receptions and statistics."""

import base64
import json
import math
import struct
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from hopweave.phy.frame import CodingRate
from hopweave_controller.outputs.gateway_stats import GatewayStats
from hopweave_controller.outputs.reception import Reception, width_khz

MAX_DATAGRAM_BYTES = 1400
"""With its IP and UDP headers, it fits an Ethernet frame, and most tunnels'."""

_VERSION, _PUSH_DATA, _PUSH_ACK = 2, 0, 1
_HEAD = struct.Struct(">BHB")
_EPOCH = datetime(1970, 1, 1)
# The longest RX1 delay of LoRaWAN, and a second more for RX2.
_ANSWERABLE_US = 16_000_000
_to_json = json.JSONEncoder(separators=(",", ":")).encode


def push_data(reception: Reception, token: int, *, two_thirds: str = "4/6") -> bytes:
    """A datagram of one reception, as it is sent at the packet's end."""
    rxpks = fill_datagram([reception], reception.end_us, two_thirds)
    return rxpk_datagram(reception.gateway_eui, token, rxpks)


def fill_datagram(receptions: Iterable[Reception], now_us: int, two_thirds: str) -> list[str]:
    """The `rxpk` objects of as many of the first receptions as one datagram has room for.

    `two_thirds` spells that rate. They come in the order of their counters, since a server sets
    its clock by each in turn.
    """
    stamped: list[tuple[int, str]] = []
    room = MAX_DATAGRAM_BYTES - len(rxpk_datagram(0, 0, [])) + len(",")
    for reception in receptions:
        tmst = counter_us(reception.end_us, now_us)
        rxpk = _rxpk(reception, tmst, two_thirds)
        room -= len(",") + len(rxpk)
        if room < 0:
            break
        stamped.append((tmst, rxpk))
    return [rxpk for _, rxpk in sorted(stamped)]


def counter_us(end_us: int, now_us: int) -> int:
    """The `tmst` of a packet that is sent now: its end, unless that would mislead the server.

    The Things Stack takes each `tmst` for the gateway's present time, and a large step back for a
    wrap. So a packet that is too old to answer, or from across a wrap, gets the present count.
    """
    in_step = abs(now_us - end_us) <= _ANSWERABLE_US and end_us >> 32 == now_us >> 32
    return (end_us if in_step else now_us) % 2**32


def rxpk_datagram(gateway_eui: int, token: int, rxpks: Sequence[str]) -> bytes:
    return _datagram(gateway_eui, token, f'{{"rxpk":[{",".join(rxpks)}]}}')


def stat_datagram(stats: GatewayStats, token: int, time_us: int) -> bytes:
    position = dict(zip(("lati", "long"), stats.degrees, strict=True)) if stats.degrees else {}
    stat = {
        "time": f"{_utc(time_us):%Y-%m-%d %H:%M:%S} GMT",
        **position,
        "rxnb": stats.receptions,
        "rxok": stats.receptions,
        "rxfw": stats.forwarded,
        "ackr": round(100 * min(stats.acknowledged / max(stats.datagrams, 1), 1), 1),
        "dwnb": 0,
        "txnb": 0,
    }
    return _datagram(stats.gateway_eui, token, _to_json({"stat": stat}))


def acknowledged_token(datagram: bytes) -> int | None:
    """The token of a PUSH_ACK, or None for anything else."""
    if len(datagram) < _HEAD.size:
        return None
    version, token, kind = _HEAD.unpack_from(datagram)
    return token if (version, kind) == (_VERSION, _PUSH_ACK) else None


def _datagram(gateway_eui: int, token: int, body: str) -> bytes:
    return _HEAD.pack(_VERSION, token, _PUSH_DATA) + gateway_eui.to_bytes(8, "big") + body.encode()


def _rxpk(reception: Reception, tmst: int, two_thirds: str) -> str:
    rate, offset_hz = reception.data_rate, reception.frequency_offset_hz
    rxpk = {
        "time": _utc(reception.end_us).isoformat(timespec="microseconds") + "Z",
        "tmst": tmst,
        "chan": 0,
        "rfch": 0,
        "freq": _megahertz(reception.channel_hz),
        "stat": 1,
        "modu": "LR-FHSS",
        "datr": f"M0CW{width_khz(rate)}",
        "codr": "1/3" if rate.coding_rate == CodingRate.CR_1_3 else two_thirds,
        "hpw": rate.grid_step,
        "rssi": reception.rssi_dbm,
        "lsnr": reception.snr_db,
        **({} if offset_hz is None else {"foff": offset_hz}),
        "size": len(reception.payload),
        "data": base64.b64encode(reception.payload).decode(),
    }
    return _to_json(rxpk)


def _utc(time_us: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time_us)


def _megahertz(hertz: int) -> float:
    """Servers multiply by a million and truncate, and one hertz short is an unknown channel."""
    megahertz = hertz / 1e6
    return megahertz if megahertz * 1e6 >= hertz else math.nextafter(megahertz, math.inf)
