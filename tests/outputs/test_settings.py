import pytest

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave_controller.outputs.settings import OutputSettings
from hopweave_sim.scenario import load_scenario

OWN_BROKER = Broker.parse("mqtt://127.0.0.1:1883")
URL = "mqtt://ada:hunter2@127.0.0.1:1884"
MISTAKES = [
    {"chirpstack": "eu868/#"},
    {"chirpstack": URL},
    {"chirpstack_broker": URL},
    {"chirpstack": "eu868", "chirpstack_broker": URL.replace("mqtt", "tcp")},
    {"chirpstack": "eu868", "chirpstack_broker": URL.replace("@", "/x@")},
    {"semtech_udp": "1700"},
    {"semtech_udp": "127.0.0.1:0"},
    {"semtech_udp": "udp://127.0.0.1:1700"},
    {"semtech_udp": URL},
]


@pytest.fixture
def scenario_with(tmp_path):
    path = tmp_path / "city.toml"
    path.write_text("seed = 1\n")
    return lambda **keys: load_scenario(path, [f"output.{k}={v}" for k, v in keys.items()])


def test_there_is_no_output_until_one_is_asked_for():
    assert OutputSettings().outputs(OWN_BROKER) == []


@pytest.mark.parametrize(
    "keys",
    [
        *MISTAKES,
        {"chirpstack": "eu868", "chirpstack_ca_file": "ca"},
        {"catch_up_speed": 1},
        *({"stats_interval_s": float(text)} for text in ("-1", "0.001", "nan", "inf")),
    ],
)
def test_the_controller_refuses_a_mistake_without_showing_a_password(keys):
    with pytest.raises(HopweaveError) as refusal:
        OutputSettings(**keys).outputs(OWN_BROKER)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("keys", MISTAKES)
def test_a_scenario_refuses_a_mistake_without_showing_a_password(scenario_with, keys):
    with pytest.raises(HopweaveError, match="output") as refusal:
        scenario_with(**keys)
    assert "hunter2" not in str(refusal.value)


def test_only_the_controller_is_given_the_password(scenario_with):
    scenario = scenario_with(chirpstack="eu868", chirpstack_broker=URL)
    assert scenario.output.model_dump()["chirpstack_broker"] == URL
    shown = scenario.model_dump(mode="json")["output"]["chirpstack_broker"]
    assert shown == "mqtt://127.0.0.1:1884"
    assert "hunter2" not in repr(scenario)


def test_an_empty_value_turns_an_output_off(scenario_with):
    output = scenario_with(chirpstack="", semtech_udp="").output
    assert (output.chirpstack, output.semtech_udp) == (None, None)
