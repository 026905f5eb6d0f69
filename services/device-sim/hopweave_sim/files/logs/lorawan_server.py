"""Petr Gotthard's lorawan-server: its handlers' uplinks, and its list of received frames.

Each handler chooses its own fields, so any of them may be missing.
"""

from hopweave_sim.files.logs.layout import Layout
from hopweave_sim.files.records import Columns, names, under

_QUALITY = "rxq best_gw.rxq all_gw.*.rxq gateways.*.rxq"

_UPLINK = Layout(
    program="lorawan-server",
    time=(*names("datetime"), *under(_QUALITY, "time")),
    counter=under(_QUALITY, "tmst"),
    data_rate=(*names("datr"), *under(_QUALITY, "datr")),
    coding_rate=(*names("codr"), *under(_QUALITY, "codr")),
    frequency=(*names("freq"), *under(_QUALITY, "freq")),
    dev_addr=names("devaddr"),
    device=names("deveui"),
    frame_counter=names("fcnt"),
    port=names("port"),
    gateway=(*names("mac best_gw.mac"), *under("all_gw.* gateways.*", "mac")),
    application_payload=names("data"),
)


def recognise(columns: Columns) -> Layout | None:
    has_quality = columns.has(under(_QUALITY, "datr rssi")) and "devaddr" in columns.labels
    is_flat = {"devaddr", "datetime", "datr", "port"} <= set(columns.labels)
    return _UPLINK if has_quality or is_flat else None
