"""ChirpStack 3 and 4: its integrations' events, and frames from gateways and its web interface.

The keys are those of `integration.proto` and `gw.proto` in each version's API, and of version 3's
legacy JSON. An event has the application's payload, and a frame has all that the radio carried.
"""

from dataclasses import replace

from hopweave_sim.files.logs.layout import Layout
from hopweave_sim.files.records import Columns, names, under

_TX = "tx_info uplink_meta_data.tx_info"
_RX = "rx_info.* uplink_meta_data.rx_info.*"
_MAC_PAYLOAD = "phy_payload.payload phy_payload.mac_payload"

_RADIO = Layout(
    time=(*names("time published_at"), *under(_RX, "gw_time time ns_time")),
    stamp=under(_RX, "time_since_gps_epoch"),
    counter=under(_RX, "timestamp context"),
    data_rate=(*names("dr"), *under(_TX, "dr")),
    modulation=under(_TX, "modulation data_rate.modulation"),
    width=under(
        _TX,
        "modulation.lr_fhss.operating_channel_width"
        " lr_fhss_modulation_info.operating_channel_width",
    ),
    coding_rate=under(
        _TX,
        "modulation.lr_fhss.code_rate modulation.lr_fhss.code_rate_legacy"
        " lr_fhss_modulation_info.code_rate",
    ),
    other_modulation=under(
        _TX,
        "modulation.lora.spreading_factor modulation.fsk.datarate"
        " lora_modulation_info.spreading_factor fsk_modulation_info.datarate",
    ),
    region=(*names("region_config_id"), *under(_RX, "metadata.region_common_name")),
    frequency=under(_TX, "frequency"),
    gateway=under(_RX, "gateway_id"),
)
_EVENT = replace(
    _RADIO,
    dev_addr=names("dev_addr"),
    device=names("device_info.dev_eui dev_eui"),
    frame_counter=names("f_cnt"),
    port=names("f_port"),
    application_payload=names("data"),
    omits_zeros=True,
)
# The web interface shows a frame taken apart, where a gateway sends it whole.
_FRAME = replace(
    _RADIO,
    frame=names("phy_payload"),
    dev_addr=under(_MAC_PAYLOAD, "fhdr.dev_addr"),
    frame_counter=under(_MAC_PAYLOAD, "fhdr.f_cnt"),
    application_payload=under(_MAC_PAYLOAD, "frm_payload frm_payload.*.bytes"),
    options_size=under(_MAC_PAYLOAD, "fhdr.f_ctrl.f_opts_len"),
)

_EVENT_OF_4 = names("device_info.dev_eui deduplication_id")
_RADIO_OF_4 = under(_TX, "modulation.lr_fhss modulation.lora modulation.fsk")
_ONLY_IN_UPLINKS = names("f_cnt f_port data adr")


def recognise(columns: Columns) -> Layout | None:
    is_event_of_4 = columns.has(_EVENT_OF_4)
    version = 4 if is_event_of_4 or columns.has_under(_RADIO_OF_4) else 3
    has_radio = columns.has((*under(_TX, "dr"), *_RADIO.modulation, *_RADIO.width))
    has_radio |= columns.has(_RADIO.other_modulation)
    if has_radio and columns.has_under(_FRAME.frame):
        is_base64 = version == 3 and not columns.is_table
        return replace(_FRAME, program=f"ChirpStack {version} frames", is_base64=is_base64)
    if not (
        is_event_of_4 or has_radio or (columns.has(_RADIO.gateway) and columns.has(_EVENT.device))
    ):
        return None
    # A join in version 3 has an uplink's radio settings, but none of its fields.
    is_uplink = columns.is_table or columns.has(_ONLY_IN_UPLINKS)
    return replace(
        _EVENT,
        program=f"ChirpStack {version} events",
        is_uplink=is_uplink or (version == 4 and has_radio),
        is_base64=is_event_of_4 or not (columns.is_table or columns.has(names("data_encode"))),
    )
