"""Semtech's packet forwarder: the `rxpk` objects of its UDP protocol, which its log prints too."""

from dataclasses import replace

from hopweave_sim.files.logs.layout import Layout
from hopweave_sim.files.records import Columns, names

_RXPK = Layout(
    program="Semtech packet forwarder",
    time=names("time"),
    stamp=names("tmms"),
    counter=names("tmst"),
    data_rate=names("datr"),
    modulation=names("modu"),
    coding_rate=names("codr"),
    frequency=names("freq"),
    frame=names("data"),
    frame_size=names("size"),
)
_ONLY_IN_TXPK = names("imme ipol")


def recognise(columns: Columns) -> Layout | None:
    # Servers copy these keys into their own messages, beside a port and a decrypted payload.
    if not columns.has(_RXPK.data_rate) or columns.has(names("port f_port")):
        return None
    if columns.has(_ONLY_IN_TXPK):
        return replace(_RXPK, is_uplink=False)
    return _RXPK if columns.has(names("tmst rfch")) else None
