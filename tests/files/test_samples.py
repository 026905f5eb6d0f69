import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from hopweave_lab.cli import build_app

SAMPLES = Path(__file__).with_name("samples")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
TABLE = "table, by the names of its columns"
FORMATS = {
    "chirpstack3-events.jsonl": "ChirpStack 3 events",
    "chirpstack3-gateway-frames.jsonl": "ChirpStack 3 frames",
    "google-earth-placemarks.kml": "KML",
    "lorawan-server-port-and-data.jsonl": "lorawan-server",
    "mosquitto-sub-chirpstack4.log": "ChirpStack 4 events",
    "packet-forwarder-json-up.log": "Semtech packet forwarder",
    "postgres-chirpstack-gateways.csv": "ChirpStack 4 gateways",
    "semtech-rxpk-one-odd-rate.jsonl": "Semtech packet forwarder",
    "semtech-rxpk-tmst-only.jsonl": "Semtech packet forwarder",
    "ttn-lw-cli-gateways.txt": "The Things Stack gateways",
    "tts-console-events.json": "The Things Stack events",
    "tts-mqtt-omitted-zeros.jsonl": "The Things Stack application messages",
}


@pytest.fixture(scope="module")
def app():
    return build_app()


@pytest.mark.parametrize("name", EXPECTED)
def test_sample_is_read_as_labelled(app, name):
    expected = EXPECTED[name]
    arguments = ["inspect", str(SAMPLES / name), "--json", *expected["args"]]
    found = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    assert (found["format"], found["count"]) == (FORMATS.get(name, TABLE), expected["count"])
    assert found["skipped"] == ("odd-rate" in name)
    for row, right in zip(found["rows"], expected["rows"], strict=True):
        if "time_s" in right:
            # One packet's receptions lie microseconds apart.
            right = right | {"time_s": pytest.approx(right["time_s"], abs=2e-5)}
        assert {key: row[key] for key in right} == right
