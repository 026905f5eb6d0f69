"""Two uplinks, as each program would write them."""

import base64
import json
from typing import NamedTuple

from chirpstack_api import gw, integration
from google.protobuf.json_format import MessageToDict

GATEWAY = "0016c001ff10a235"
DEV_ADDR = "260b0001"
DEV_EUI = "0101010101010101"


class Sent(NamedTuple):
    time: str
    tmst: int
    counter: int
    data: bytes

    @property
    def frame(self):
        header = (
            b"\x40" + bytes.fromhex(DEV_ADDR)[::-1] + b"\0" + self.counter.to_bytes(2, "little")
        )
        return header + b"\x02" + self.data + b"MIC!"


UPLINKS = [
    Sent("2025-03-27T14:31:05.250Z", 2**32 - 1_000_000, 0, bytes.fromhex("01ff03")),
    Sent("2025-03-27T14:31:17.750Z", 11_500_000, 1, bytes.fromhex("01ff0304ff06")),
]


def b64(data):
    return base64.b64encode(bytes.fromhex(data) if isinstance(data, str) else data).decode()


def without_zeros(message):
    return {key: value for key, value in message.items() if value}


def lines(messages, before=""):
    return "".join(f"{before}{json.dumps(message)}\n" for message in messages)


def flat(value, path="", *, index):
    """A message's values by their paths, as pandas and Kibana name columns."""
    if isinstance(value, list):
        return flat(value[0], f"{path}0." if index else path, index=index) if value else {}
    if not isinstance(value, dict):
        return {path[:-1]: value}
    parts = (flat(member, f"{path}{key}.", index=index) for key, member in value.items())
    return {key: member for part in parts for key, member in part.items()}


def _radio_4(sent):
    lr_fhss = {"operating_channel_width": 137_000, "code_rate": "CR_4_6", "grid_steps": 8}
    reception = gw.UplinkRxInfo(gateway_id=GATEWAY, context=sent.tmst.to_bytes(4))
    reception.gw_time.FromJsonString(sent.time)
    return reception, {"frequency": 868_300_000, "modulation": {"lr_fhss": lr_fhss}}


def chirpstack_4_event(sent, **options):
    reception, tx_info = _radio_4(sent)
    event = integration.UplinkEvent(
        time=reception.gw_time,
        device_info={"dev_eui": DEV_EUI},
        dev_addr=DEV_ADDR,
        dr=9,
        f_cnt=sent.counter,
        f_port=2,
        data=sent.data,
        rx_info=[reception],
        tx_info=tx_info,
    )
    return MessageToDict(event, **options)


def chirpstack_4_frame(sent):
    reception, tx_info = _radio_4(sent)
    return MessageToDict(gw.UplinkFrame(phy_payload=sent.frame, rx_info=reception, tx_info=tx_info))


def chirpstack_4_web_frame(sent):
    frame = chirpstack_4_frame(sent)
    header = {"devaddr": DEV_ADDR, "f_ctrl": {"f_opts_len": 0}, "f_cnt": sent.counter, "f_opts": []}
    payload = {"fhdr": header, "f_port": 2, "frm_payload": sent.data.hex()}
    return {
        "phy_payload": {"mhdr": {"m_type": "UnconfirmedDataUp"}, "payload": payload, "mic": [1]},
        "rx_info": [frame["rxInfo"]],
        "tx_info": frame["txInfo"],
    }


def chirpstack_3_event(sent):
    lr_fhss = {"operatingChannelWidth": 137_000, "codeRate": "4/6", "gridSteps": 8}
    return {
        "applicationID": "4",
        "devEUI": b64(DEV_EUI),
        "rxInfo": [
            {"gatewayID": b64("00" * 8), "time": None},
            {"gatewayID": b64(GATEWAY), "time": sent.time},
        ],
        "txInfo": {
            "frequency": 868_300_000,
            "modulation": "LR_FHSS",
            "lrFHSSModulationInfo": lr_fhss,
        },
        "adr": False,
        "dr": 9,
        "fCnt": sent.counter,
        "fPort": 2,
        "data": b64(sent.data),
        "objectJSON": '{"size": 99, "counter": 7}',
        "devAddr": b64(DEV_ADDR),
    }


def chirpstack_3_web_frame(sent):
    event = chirpstack_3_event(sent)
    header = {"devAddr": DEV_ADDR, "fCnt": sent.counter}
    payload = {"fhdr": header, "fPort": 2, "frmPayload": [{"bytes": b64(sent.data)}]}
    radio = {key: event[key] for key in ("rxInfo", "txInfo")}
    return {"uplinkMetaData": radio, "phyPayload": {"macPayload": payload}}


def _things_stack_radio(sent):
    rate = {"lrfhss": {"operating_channel_width": 137_000, "coding_rate": "2/3"}}
    return {
        "rx_metadata": [{"gateway_ids": {"gateway_id": "roof"}, "timestamp": sent.tmst}],
        "settings": {"data_rate": rate, "frequency": "868300000", "timestamp": sent.tmst},
        "received_at": sent.time,
    }


def things_stack_message(sent):
    body = without_zeros({"f_port": 2, "f_cnt": sent.counter, "frm_payload": b64(sent.data)})
    return {
        "end_device_ids": {"device_id": "probe", "dev_addr": DEV_ADDR.upper()},
        "received_at": sent.time,
        "uplink_message": body | _things_stack_radio(sent),
    }


def things_stack_uplink(sent):
    header = without_zeros({"dev_addr": DEV_ADDR.upper(), "f_cnt": sent.counter})
    payload = {"mac_payload": {"f_hdr": header, "f_port": 2, "frm_payload": b64(sent.data)}}
    return {"raw_payload": b64(sent.frame), "payload": payload} | _things_stack_radio(sent)


def things_stack_event(name, sent, data=None):
    event = {"name": name, "time": sent.time, "identifiers": [{"device_ids": {"device_id": "a"}}]}
    return without_zeros(event | {"data": data})


def rxpk(sent, **changes):
    packet = {"tmst": sent.tmst, "time": sent.time, "freq": 868.3, "stat": 1, "modu": "LR-FHSS"}
    packet |= {"datr": "M0CW137", "codr": "4/6", "size": len(sent.frame), "data": b64(sent.frame)}
    return {key: value for key, value in (packet | changes).items() if value is not None}


def lorawan_server_frame(sent):
    quality = {"freq": 868.3, "datr": "M0CW137", "codr": "2/3", "rssi": -110}
    return {
        "devaddr": DEV_ADDR.upper(),
        "gateways": [{"mac": GATEWAY, "rxq": quality | {"time": sent.time}}] * 2,
        "fcnt": sent.counter,
        "port": 2,
        "data": sent.data.hex().upper(),
        "datetime": sent.time,
    }
