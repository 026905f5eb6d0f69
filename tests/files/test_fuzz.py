"""Whatever a table, JSON or KML holds, reading it gives a sound result or one clear line."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hopweave_sim.files.description import describe_gateways, describe_traffic, kind_of
from hopweave_sim.files.gateways import read_gateways
from hopweave_sim.files.text import FileError
from hopweave_sim.files.traffic import read_traffic

SAMPLES = sorted(p for p in Path(__file__).with_name("samples").iterdir() if "-" in p.name)
KEYS = st.sampled_from(
    "time timestamp received_at date tmst tmms dr datr codr modu freq dev_addr f_cnt port data size"  # noqa: SIM905
    " payload gateway rssi name eui lat lon gps_lat gps_lon x y location rxpk rxInfo txInfo context"
    " result geometry coordinates properties uplink_message deduplicationId Zeit".split()
)
WORDS = st.sampled_from(
    [
        *("", "0", "8", "9", "-1", "47.5", "1,250", "1e999", "9" * 30, "4294967295", "٣", "5s"),
        *("2025-03-27T14:31:05Z", "9999-12-31T23:59:59-23:59", "01/02/2025 10:00", "10:00"),
        *("May 1, 2025 @ 00:00:32", "M0CW137", "1/3", "LR-FHSS", "QP8=", "\\x40ff", "868.1"),
        *("47°22'N", "POINT (8 47)", '{"a": 1}', '[{"time": 1, "dr": 8}]', "\x1b[2J", "a"),
    ]
)
PIECES = st.sampled_from([*"\"',;|.:#[]{}<>&/\\\n -+09eé\xa0\x1b", "", "null", "\\ud800", "]]>"])
fuzz = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "input"


def read_as_gateways(path):
    listed = read_gateways(path)
    assert len(set(listed.names)) == len(listed.x_m) > 0
    assert np.isfinite([listed.x_m, listed.y_m]).all()
    return describe_gateways(listed)


def read_as_traffic(path):
    log = read_traffic(path, region="EU868", origin=(47, 8))
    assert log.time_us[0] == 0
    assert (np.diff(log.time_us) >= 0).all()
    assert (log.payload_bytes <= 128).all()
    return describe_traffic(log)


def assert_read_or_refused(path, text):
    path.write_text(text, encoding="UTF-8")
    for read in (kind_of, read_as_gateways, read_as_traffic):
        try:
            json.dumps(read(path), allow_nan=False)
        except FileError as error:
            assert str(error).startswith(str(path))
            assert str(error).isprintable()


@st.composite
def tables(draw):
    start = draw(st.sampled_from([{"time": "1", "dr": "8"}, {"lat": "47", "lon": "8"}, {}]))
    extra = draw(st.lists(KEYS, min_size=1, max_size=4))
    row = st.fixed_dictionaries(dict.fromkeys(extra, WORDS))
    rows = [start | values for values in draw(st.lists(row, min_size=1, max_size=3))]
    separator, rule = draw(st.sampled_from([(",", ""), (";", ""), ("\t", ""), (" | ", "--+--\n")]))
    body = "".join(separator.join(row.values()) + "\n" for row in rows)
    return f"{separator.join(rows[0])}\n{rule}{body}"


@st.composite
def documents(draw):
    value = st.recursive(
        WORDS | st.integers() | st.none(),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
        max_leaves=5,
    )
    start = draw(st.sampled_from([{"time": 1, "dr": 8}, {"lat": 47, "lon": 8}, {}]))
    objects = draw(st.lists(st.dictionaries(KEYS, value, max_size=3), min_size=1, max_size=3))
    before = draw(st.sampled_from(["", "topic ", "2025-03-27 14:31:05 [up] "]))
    return "".join(f"{before}{json.dumps(start | members)}\n" for members in objects)


@st.composite
def maps(draw):
    tags = st.sampled_from(["Placemark", "Point", "coordinates", "name", "Data", "value", "x:y"])
    element = st.recursive(
        WORDS | st.just("<Point><coordinates>8,47</coordinates></Point>"),
        lambda inner: st.builds("<{0}>{1}{2}</{0}>".format, tags, inner, inner),
        max_leaves=6,
    )
    return f"<kml><Placemark>{draw(element)}{draw(element)}</Placemark></kml>"


@st.composite
def damaged_samples(draw):
    text = draw(st.sampled_from(SAMPLES)).read_text(encoding="UTF-8")
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(PIECES | WORDS) + text[at + draw(st.integers(0, 30)) :]
    return text


@pytest.mark.parametrize("texts", [tables, documents, maps, damaged_samples])
@fuzz
@given(data=st.data())
def test_any_file_is_read_or_refused_in_one_line(path, texts, data):
    assert_read_or_refused(path, data.draw(texts()))
