"""The layout of a log that no known program wrote, going by the names of its columns."""

import functools
import re
from dataclasses import replace
from typing import NamedTuple

from hopweave_sim.files.logs.layout import Layout
from hopweave_sim.files.records import Columns, Fit, Names, key_of, names, under
from hopweave_sim.files.times import TIME_STEMS, UNITS_NS, words_of

TIME = (
    *(key_of(stem + end) for stem in TIME_STEMS for end in ("", "utc", "iso", *UNITS_NS)),
    *names("rx_info.0.gw_time rx_info.0.ns_time rx_info.gw_time utc date"),
)
"""The usual names of an uplink's time, the best first."""

OLD_SIZE = names("payload_bytes payload_size payload_length payload_len size size_bytes length")
"""Names that have meant the frame's size since the first release."""

_SIZES = "size length len bytes size_bytes length_bytes len_bytes size_b length_b"


def _encoded(stems: str) -> Names:
    return tuple(stem + form for stem in names(stems) for form in ("", "hex", "base64", "b64"))


_USUAL = Layout(
    time=TIME,
    counter=names("tmst count_us"),
    stamp=(*names("line.time"), *under("owner outer", "time timestamp received_at tst ts")),
    data_rate=names("data_rate dr datr data_rate_index dr_index data_rate_dr uplink_dr"),
    modulation=names("modulation modu"),
    width=names("channel_width channel_width_hz channel_width_khz operating_channel_width ocw"),
    coding_rate=names("coding_rate code_rate codr cr"),
    spreading_factor=names("sf spreading_factor spread_factor"),
    region=names("region band region_common_name band_id"),
    frequency=names(
        "frequency_hz frequency freq freq_hz frequency_mhz freq_mhz frequency_khz freq_khz"
        " tx_info.frequency"
    ),
    power=names("tx_power_dbm tx_power power_dbm eirp_dbm eirp"),
    dev_addr=names("dev_addr device_address device_addr end_device_ids.dev_addr dev_addr_hex"),
    device=names("dev_eui device_eui device_id dev_id device_name device"),
    frame_counter=names("frame_counter f_cnt f_cnt_up frame_count counter f_count frame_cnt"),
    port=names("f_port port frame_port"),
    gateway=names(
        "gateway_id gateway_eui gateway gateway_name gateway_mac gw_id gw_eui gw gw_name gtw_id"
        " receiver hotspot station"
    ),
    signal=names("rssi rssi_dbm snr snr_db lsnr"),
    frame=_encoded("phy_payload"),
    payload=_encoded("raw_payload payload data payload_raw"),
    application_payload=_encoded("frm_payload app_payload application_payload"),
    frame_size=under("frame phy phy_payload packet pkt radio", _SIZES),
    application_size=under("frm_payload app app_payload application application_payload", _SIZES),
    size=(*OLD_SIZE, *under("payload data message msg uplink .", _SIZES)),
    options=names("f_opts"),
)

_TIME_WORDS = set(
    names(
        "time timestamp datetime date received logged recorded when utc"
        " zeit zeitstempel zeitpunkt uhrzeit datum heure horodatage fecha hora tijd"
    )
)
_NOT_TIME_WORDS = set(
    names(
        "air toa zone duration delay latency up boot fine offset since out response processing"
        " dwell updated last first expires export exported bytes packets count power signal by ref"
    )
)
# Words such as "size" and "data" mean an uplink's only below these parents.
_VAGUE = set(names("size length len bytes data payload port counter device t start station band"))
_UPLINK_PARENTS = set(
    names(
        "radio lora lorawan lr_fhss packet frame uplink up meta metadata rx tx rx_info tx_info phy"
        " mac params source json fields message msg"
    )
)
# These hold what a sensor measured, or the settings of another transmission.
_FOREIGN_PARENTS = set(
    names("object object_json decoded decoded_payload payload_fields downlink txpk rx1 rx2 tags")
)
_RECEPTIONS = set(names("rx_info rx_metadata gateways gws all_gw receptions hotspots rx"))


class _Nested(NamedTuple):
    key: str
    parents: Names
    leaves: Names
    """The last name of the path, alone and after its parent's."""


@functools.lru_cache(maxsize=1024)
def by_name(columns: Columns) -> Layout:
    """The values that have a column of their own."""
    layout = _USUAL.with_keys(lambda _, keys: columns.present(keys))
    described = [key for key in columns.places if _describes_a_time(columns.label(key))]
    return replace(layout, time=columns.present((*layout.time, *described)))


def by_path(columns: Columns, usual: Layout) -> Layout:
    """`usual`, with what it lacks taken from nested values, such as `radio.data_rate`."""
    nested = _nested(columns)
    if not nested:
        return usual

    def completed(value: str, keys: Names) -> Names:
        if value == "time":
            return (*keys, *_find([path for path in nested if path.parents[0] != "outer"], TIME))
        is_settled = (
            (value in ("data_rate", "modulation") and (usual.data_rate or usual.width))
            or (value in ("frame", "payload", "application_payload") and usual.content)
            or (value.endswith("size") and usual.size)
        )
        return keys if keys or is_settled else _find(nested, getattr(_USUAL, value))[:1]

    return usual.with_keys(completed)


def fit(columns: Columns) -> Fit:
    """Whether the columns are one uplink's, and not those of something that holds uplinks."""
    usual = by_name(columns)
    is_marked = usual.rate or usual.dev_addr or usual.frame_counter or usual.content
    # A gateway list may have an "Install date" too, so such a name needs better company.
    is_named = usual.data_rate or usual.width or usual.dev_addr or columns.has(names("f_cnt"))
    if (is_marked and columns.has(TIME)) or (is_named and (usual.time or usual.counter)):
        return Fit.UPLINK
    nested = [
        path
        for path in _nested(columns)
        if columns.is_table or "0" not in path.parents or _RECEPTIONS.intersection(path.parents)
    ]
    timed = {path.parents for path in nested if _find([path], TIME)}
    rated = {path.parents for path in nested if _find([path], _USUAL.rate)}
    is_one_frame = usual.frame_counter or usual.content or usual.rate or columns.is_table
    is_received = any(map(_RECEPTIONS.intersection, timed))
    # A member that has both a time and a rate is an uplink itself.
    is_split = rated and {path[0] for path in rated}.isdisjoint(path[0] for path in timed)
    if timed and (is_one_frame or (is_marked and is_received) or is_split):
        return Fit.UPLINK if is_marked or rated else Fit.HINT
    return Fit.HINT if columns.has(TIME) or (usual.time and (is_marked or rated)) else Fit.NONE


def _describes_a_time(label: str) -> bool:
    """Whether a name is like "Date and time" or "Time (CET)", and not like "Time on air"."""
    words = words_of(label)
    if not 0 < len(words) <= 5 or re.search(r"\w\.\w", label) or _NOT_TIME_WORDS & set(words):
        return False
    return bool(_TIME_WORDS & set(words)) or words[1:] == ["at"]


def _nested(columns: Columns) -> list[_Nested]:
    """The shallowest first, and a record's own before those of its wrappers."""
    found = []
    for key in columns.places:
        *parents, leaf = map(key_of, columns.label(key).split("."))
        if not parents or not leaf or _FOREIGN_PARENTS.intersection(parents):
            continue
        if leaf not in _VAGUE or parents[-1] in _UPLINK_PARENTS:
            found.append(_Nested(key, tuple(parents), (leaf, parents[-1] + leaf)))
    return sorted(found, key=lambda n: (n.parents[0] in ("owner", "outer", "line"), len(n.parents)))


def _find(nested: list[_Nested], keys: Names) -> Names:
    return tuple(path.key for path in nested if any(leaf in keys for leaf in path.leaves))
