import json
import math
import sys

import numpy as np
import pytest
from chirpstack_api import api, common
from typer.testing import CliRunner

from hopweave.errors import HopweaveError
from hopweave_lab.cli import build_app
from hopweave_lab.harness.processes import free_port
from hopweave_lab.network.compose.certificates import Authority
from hopweave_lab.provision import chirpstack_client
from hopweave_lab.provision.inventory import Inventory
from hopweave_sim.files.positions import project
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation
from tests.outputs.mock_chirpstack import TENANT, TOKEN, Code, mock_chirpstack

APP = build_app()
FIRST_GATEWAY = "0200000000000001"
OTHER_TENANT = "00000000-0000-0000-0000-000000000002"


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "city.toml"
    path.write_text("[gateways]\ncount = 3\n[traffic]\ndevices = 4\n")
    return path


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("HOPWEAVE_CHIRPSTACK_TOKEN", TOKEN)
    monkeypatch.setattr(chirpstack_client, "_PAUSES_S", (0.001, 0.001))
    with mock_chirpstack() as mock:
        yield mock


@pytest.fixture
def provision(scenario, server):
    return lambda *more: command("chirpstack", scenario, "--server", server.address, *more)


def command(*arguments):
    result = CliRunner().invoke(APP, ["provision", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def keys(scenario):
    command("keys", scenario, "--out", scenario.parent / "keys")
    return json.loads((scenario.parent / "keys/devices.json").read_text())["devices"]


def only(things):
    (thing,) = things.values()
    return thing


def test_every_device_is_activated_with_its_keys_in_one_application(scenario, server, provision):
    said = provision()
    application, profile = only(server.things["Application"]), only(server.things["DeviceProfile"])
    assert f"application/{application.id}/" in said
    assert [
        (
            a.dev_eui,
            a.dev_addr,
            a.app_s_key,
            {a.nwk_s_enc_key, a.s_nwk_s_int_key, a.f_nwk_s_int_key},
        )
        for a in server.activations.values()
    ] == [(d["dev_eui"], d["dev_addr"], d["app_s_key"], {d["nwk_s_key"]}) for d in keys(scenario)]
    assert [
        (device.application_id, device.device_profile_id, device.skip_fcnt_check)
        for device in server.things["Device"].values()
    ] == [(application.id, profile.id, True)] * 4
    assert [gateway.tenant_id for gateway in server.things["Gateway"].values()] == [TENANT] * 3


@pytest.mark.parametrize(
    ("rate", "region", "rx2_dr"), [("DR5", "US915", 8), ("DR7", "AU915", 8), ("DR9", "EU868", 0)]
)
def test_the_profile_has_an_rx2_data_rate_of_its_region(server, provision, rate, region, rx2_dr):
    provision(f"--set=traffic.data_rate={rate}")
    profile = only(server.things["DeviceProfile"])
    assert (common.Region.Name(profile.region), profile.abp_rx2_dr) == (region, rx2_dr)


def test_repeating_it_only_activates_again(server, provision):
    provision()
    server.calls.clear()
    assert "Devices:     4 unchanged" in provision()
    assert {method for _, method in server.calls} == {"List", "Get", "Activate"}


def test_it_mends_what_a_run_needs_and_keeps_what_the_user_added(server, provision):
    provision()
    profile = only(server.things["DeviceProfile"])
    profile.abp_rx2_dr, profile.payload_codec_script = 0, "mine"
    assert "Devices:     1 created, 4 updated" in provision(
        "--check-counters", "--set=traffic.devices=5"
    )
    profile = only(server.things["DeviceProfile"])
    assert (profile.abp_rx2_dr, profile.payload_codec_script) == (8, "mine")
    assert not any(device.skip_fcnt_check for device in server.things["Device"].values())


@pytest.mark.parametrize("visible", [True, False])
def test_a_gateway_that_somebody_else_registered_is_left_alone(server, provision, visible):
    theirs = api.Gateway(gateway_id=FIRST_GATEWAY, name="Roof", tenant_id=TENANT)
    server.things["Gateway"][FIRST_GATEWAY] = theirs
    server.hidden = set() if visible else {FIRST_GATEWAY}
    assert "2 created, 1 left alone" in provision()
    assert server.things["Gateway"][FIRST_GATEWAY].name == "Roof"


@pytest.mark.parametrize("visible", [True, False])
def test_another_tenants_devices_are_not_taken(server, provision, visible):
    with pytest.raises(HopweaveError, match="there is no tenant"):
        provision("--tenant", OTHER_TENANT)
    server.things["Tenant"][OTHER_TENANT] = api.Tenant(id=OTHER_TENANT, name="Other")
    provision("--tenant", OTHER_TENANT)
    server.hidden = set() if visible else set(server.things["Device"])
    with pytest.raises(HopweaveError, match="belongs to another tenant"):
        provision("--tenant", TENANT)


def test_among_several_tenants_one_must_be_named_and_is_found_on_any_page(server, provision):
    server.things["Tenant"] |= {str(n): api.Tenant(id=str(n), name=f"t{n}") for n in range(150)}
    with pytest.raises(HopweaveError, match=f"--tenant.*'ChirpStack' .{TENANT}"):
        provision()
    provision("--tenant", "t149")
    assert only(server.things["Application"]).tenant_id == "149"


def test_a_locked_database_is_waited_out_but_not_for_ever(server, provision):
    server.failures = [(Code.INTERNAL, "database is locked"), (Code.INTERNAL, "")]
    provision()
    server.failures = [(Code.INTERNAL, "database is locked")] * 3
    with pytest.raises(HopweaveError, match="database is locked"):
        provision()


@pytest.mark.parametrize("token", ["", "hunter2", "hunter2\nmore", "hunter2é"])
def test_a_bad_token_is_named_by_its_variable_and_never_shown(provision, monkeypatch, token):
    monkeypatch.setenv("HOPWEAVE_CHIRPSTACK_TOKEN", token)
    with pytest.raises(HopweaveError, match="HOPWEAVE_CHIRPSTACK_TOKEN") as refusal:
        provision()
    assert "hunter2" not in str(refusal.value)


def test_over_tls_the_token_goes_only_to_a_server_that_is_trusted(scenario, tmp_path, monkeypatch):
    monkeypatch.setenv("HOPWEAVE_CHIRPSTACK_TOKEN", TOKEN)
    Authority(tmp_path).issue("chirpstack", tmp_path, server=True)
    with mock_chirpstack(
        [(tmp_path / f"tls.{end}").read_bytes() for end in ("key", "crt")]
    ) as mock:
        with pytest.raises(HopweaveError, match="CERTIFICATE_VERIFY_FAILED"):
            command("chirpstack", scenario, "--server", mock.address, "--tls")
        assert not mock.calls
        command("chirpstack", scenario, "--server", mock.address, "--ca-file", tmp_path / "ca.crt")
    assert len(mock.activations) == 4


def test_an_address_where_nothing_listens_is_reported(scenario, server):
    with pytest.raises(HopweaveError, match="no ChirpStack API answers"):
        command("chirpstack", scenario, "--server", f"127.0.0.1:{free_port()}")


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["chirpstack"], "needs --server"),
        (["chirpstack", "--server", "http://127.0.0.1:1"], "takes HOST:PORT"),
        (["things-stack"], "needs --out"),
        (["keys", "--out", "unused", "--origin", "91,0"], "LATITUDE,LONGITUDE"),
        (["keys", "--out", "unused", "--origin", "Zurich"], "LATITUDE,LONGITUDE"),
    ],
)
def test_a_mistake_in_the_arguments_says_what_to_write(scenario, arguments, hint):
    with pytest.raises(HopweaveError, match=hint):
        command(arguments[0], scenario, *arguments[1:])


def test_without_the_extra_only_chirpstack_is_refused(scenario, provision, monkeypatch):
    monkeypatch.setitem(sys.modules, "grpc", None)
    monkeypatch.delitem(sys.modules, chirpstack_client.__name__)
    with pytest.raises(HopweaveError, match=r"install hopweave\[chirpstack\]"):
        provision()
    assert len(keys(scenario)) == 4


@pytest.mark.parametrize("origin", [(47.37, 8.54), (-16.5, 179.99), (90, 0)])
def test_a_layout_in_metres_keeps_its_shape_on_the_map(scenario, origin):
    simulation = Simulation(load_scenario(scenario))
    sites = Inventory.of(simulation, origin).sites
    latitude, longitude = np.array([(site.latitude, site.longitude) for site in sites]).T
    metres = simulation.gateways.x_m, simulation.gateways.y_m
    assert np.allclose(project(latitude, longitude, origin), metres, atol=0.05)
    assert np.abs(longitude).max() <= 180


def test_a_users_files_give_the_names_the_places_and_the_first_counters(
    scenario, server, provision
):
    name = 'Tür "7" ' + "x" * 120
    quoted = name.replace('"', '""')
    (scenario.parent / "g.csv").write_text(f'name,lat,lon\n"{quoted}",47.37,8.54\n', "utf-8")
    (scenario.parent / "u.csv").write_text(
        "time,data_rate,dev_addr,f_cnt\n"
        "2025-01-01T00:00:00Z,DR8,00ab0001,70000\n2025-01-01T00:00:05Z,DR8,00ab0001,70001\n"
    )
    scenario.write_text('gateways.file = "g.csv"\ntraffic.file = "u.csv"\n')
    assert "868.1 MHz" in provision()
    gateway = only(server.things["Gateway"])
    assert (gateway.name, gateway.location.latitude) == (name[:100], 47.37)
    assert only(server.activations).f_cnt_up == 70_000
    with pytest.raises(HopweaveError, match="their own degrees"):
        provision("--origin", "1,1")


def test_the_things_stack_gets_the_same_sessions_and_places(scenario, tmp_path):
    traffic = "--set=traffic.data_rate=DR8", "--set=traffic.channels=4"
    command("things-stack", scenario, "--out", tmp_path, "--origin", "47.37,8.54", *traffic)
    gateways, devices = (
        json.loads((tmp_path / f"things-stack-{kind}.json").read_text())
        for kind in ("gateways", "devices")
    )
    assert [
        {
            "dev_eui": device["ids"]["dev_eui"].lower(),
            "dev_addr": device["session"]["dev_addr"].lower(),
            "nwk_s_key": device["session"]["keys"]["f_nwk_s_int_key"]["key"].lower(),
            "app_s_key": device["session"]["keys"]["app_s_key"]["key"].lower(),
        }
        for device in devices
    ] == keys(scenario)
    assert devices[0]["mac_settings"]["resets_f_cnt"]
    assert "867100000" in devices[0]["mac_settings"]["factory_preset_frequencies"]
    assert {one["frequency_plan_id"] for one in gateways + devices} == {"EU_863_870_TTN"}
    assert gateways[0]["ids"] == {"gateway_id": f"eui-{FIRST_GATEWAY}", "eui": FIRST_GATEWAY}
    assert math.isclose(gateways[0]["antennas"][0]["location"]["latitude"], 47.37, abs_tol=0.04)
