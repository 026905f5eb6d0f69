"""The Things Stack: application messages, gateways' uplinks, and the events that hold either.

The keys are those of `ApplicationUp`, `UplinkMessage` and `Event` in its API. MQTT, webhooks and
the storage integration give the first. The console and `ttn-lw-cli events` give the last.
"""

from dataclasses import replace

from hopweave_sim.files.logs.layout import Layout
from hopweave_sim.files.records import Columns, key_of, names, under

EVENTS = "The Things Stack events"

_RADIO = Layout(
    time=(*names("received_at settings.time"), *under("rx_metadata.*", "received_at time")),
    data_rate=names("settings.data_rate_index"),
    width=names("settings.data_rate.lrfhss.operating_channel_width"),
    coding_rate=names("settings.data_rate.lrfhss.coding_rate settings.coding_rate"),
    other_modulation=under("settings.data_rate", "lora.spreading_factor fsk.bit_rate"),
    frequency=names("settings.frequency"),
    gateway=under("rx_metadata.*", "gateway_ids.gateway_id"),
    is_base64=True,
)
_UPLINK = replace(
    _RADIO,
    program="The Things Stack gateway uplinks",
    frame=names("raw_payload"),
    dev_addr=names("payload.mac_payload.f_hdr.dev_addr"),
    frame_counter=under("payload.mac_payload", "full_f_cnt f_hdr.f_cnt"),
    application_payload=names("payload.mac_payload.frm_payload"),
    options=names("payload.mac_payload.f_hdr.f_opts"),
)
_APPLICATION_UPLINK = replace(
    _RADIO,
    program="The Things Stack application messages",
    frame_counter=names("f_cnt"),
    application_payload=names("frm_payload"),
    omits_zeros=True,
)
_BODIES = names("uplink_message uplink_normalized")
_IN_EVENTS = names("identifiers unique_id visibility data.@type")


def recognise(columns: Columns) -> Layout | None:
    is_event = len(columns.present(names("name time"))) == 2 and columns.has_under(_IN_EVENTS)
    if not is_event:
        return _message(columns, "")
    if not (message := _message(columns, "data")):
        return Layout(program=EVENTS, is_uplink=False)
    return replace(message, program=EVENTS, time=(*message.time, "time"))


def _message(columns: Columns, parent: str) -> Layout | None:
    for body in _BODIES:
        if columns.has_under((parent + body,)):
            inner = _APPLICATION_UPLINK.below(body)
            return replace(
                inner,
                time=(*names("received_at"), *inner.time),
                dev_addr=names("end_device_ids.dev_addr"),
                device=under("end_device_ids", "dev_eui device_id"),
            ).below(parent)
    # The Gateway Server wraps an uplink, to add its band.
    for uplink in (parent, parent + "message"):
        if columns.has(_UPLINK.below(uplink).rate):
            is_decoded = columns.has(_APPLICATION_UPLINK.below(uplink).content)
            layout = (_APPLICATION_UPLINK if is_decoded else _UPLINK).below(uplink)
            return replace(
                layout,
                region=(parent + key_of("band_id"),),
                # A join request has no counter at all.
                omits_zeros=is_decoded or columns.has(layout.dev_addr),
            )
    if columns.has_under(under(parent or ".", "join_accept downlink location_solved service_data")):
        is_message = not columns.is_table and columns.has_under((parent + "enddeviceids",))
        return Layout(program=_APPLICATION_UPLINK.program, is_uplink=False) if is_message else None
    return None
