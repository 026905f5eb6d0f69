"""`make chirpstack-test`: provision a real ChirpStack, play into it, and read its events.

The file's name keeps it out of the ordinary test run. See docs/how-to/network-servers.md.
"""

import asyncio
import json
import os
import re
import time
from contextlib import asynccontextmanager

import pytest
from chirpstack_api import api, integration
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from google.protobuf import json_format

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import running
from hopweave_lab.provision.chirpstack_client import TOKEN_VARIABLE, connected
from tests.support.command import hopweave

# The data rates, the channels in MHz, and the topic prefix as ChirpStack ships it.
REGIONS = {
    "US915": ((5, 6), (903.0,), "us915_0"),
    "EU868": ((8, 9, 10, 11), (868.1, 868.3, 868.5), "eu868"),
}
SITES = {
    "02000000c5000001": (47.3700, 8.5400),
    "02000000c5000002": (47.3790, 8.5480),
    "02000000c5000003": (47.3690, 8.5560),
    "02000000c5000004": (47.3610, 8.5470),
}
PACKETS, DEVICES = 48, 24


def setting(name):
    return os.environ.get(name) or pytest.exit(f"set {name}: see docs/how-to/network-servers.md", 2)


def write_scenario(folder, region):
    rates, channels, _ = REGIONS[region]
    sites = (f"Hopweave test {eui[-1]},{eui},{lat},{lon}\n" for eui, (lat, lon) in SITES.items())
    (folder / "gateways.csv").write_text("name,eui,latitude,longitude\n" + "".join(sites))
    rows = (
        f"2025-01-01T00:00:{n / 6:06.3f}Z,DR{rates[n % len(rates)]},{channels[n % len(channels)]},"
        f"{0x00C50000 + (rates[0] << 8) + n % DEVICES:08x},{n // DEVICES},{14 + n % 30}\n"
        for n in range(PACKETS)
    )
    columns = "time,data_rate,frequency,dev_addr,f_cnt,payload_bytes\n"
    (folder / "uplinks.csv").write_text(columns + "".join(rows))
    (folder / "city.toml").write_text(
        '[gateways]\nfile = "gateways.csv"\n'
        f'[traffic]\nfile = "uplinks.csv"\nregion = "{region}"\n'
        "[channel]\nload_mbps = 0.05\n"
    )
    return folder / "city.toml"


def decrypt(frame, key):
    """From the LoRaWAN specification, and apart from the simulator's own code."""
    first = b"\x01" + bytes(5) + frame[1:5] + frame[6:8] + bytes(3) + b"\x01"
    return Cipher(algorithms.AES(key), modes.CTR(first)).decryptor().update(frame[9:-4])


def expected_events(out):
    keys = json.loads((out / "devices.json").read_text())["devices"]
    keys = {device["dev_addr"]: bytes.fromhex(device["app_s_key"]) for device in keys}
    for uplink in map(json.loads, (out / "uplinks.jsonl").read_text().splitlines()):
        frame = bytes.fromhex(uplink["payload"])
        address, counter = frame[4:0:-1].hex(), int.from_bytes(frame[6:8], "little")
        rate = int(uplink["data_rate"].partition("DR")[2])
        gateways = sorted(
            e for e, g in uplink["gateways"].items() if g["headers"] or g["fragments"]
        )
        yield address, counter, decrypt(frame, keys[address]), rate, uplink["channel_hz"], gateways


def read_event(message):
    """ChirpStack's MQTT integration writes JSON or protobuf, as it is set."""
    up = integration.UplinkEvent()
    if message.startswith(b"{"):
        json_format.Parse(message, up, ignore_unknown_fields=True)
    else:
        up.ParseFromString(message)
    gateways = sorted(rx.gateway_id for rx in up.rx_info)
    return up.dev_addr, up.f_cnt, up.data, up.dr, up.tx_info.frequency, gateways


@asynccontextmanager
async def subscribed(*filters):
    """Yields a list for each filter, by its last level."""
    heard = {topic.rpartition("/")[2]: [] for topic in filters}
    link = Link(
        Broker.parse(setting("CHIRPSTACK_BROKER")),
        f"hopweave-test-{os.getpid()}",
        filters=filters,
        on_message=lambda got: heard[got.topic.rpartition("/")[2]].append(got.payload),
        connect_timeout_s=10,
    )
    async with running(link.run()):
        await link.up.wait()
        yield heard
        await link.close()


async def succeeds(*arguments):
    result = await asyncio.to_thread(hopweave, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("region", REGIONS)
async def test_chirpstack_decrypts_every_uplink_of_two_runs(region, tmp_path):
    server, broker, token = map(setting, ("CHIRPSTACK", "CHIRPSTACK_BROKER", TOKEN_VARIABLE))
    scenario, (rates, _, prefix) = write_scenario(tmp_path, region), REGIONS[region]
    provision = ["provision", "chirpstack", scenario, "--server", server]
    provision += [
        "--application",
        "Hopweave test",
        f"--tenant={os.environ.get('CHIRPSTACK_TENANT', '')}",
    ]
    await succeeds(*provision)
    said = await succeeds(*provision)
    assert "created" not in said and "updated" not in said
    application = re.search(r"application/[-0-9a-f]+", said)[0]

    with connected(server, token) as client:
        for eui in SITES:
            # So that only the statistics can put it back in its place.
            held = client.call("Gateway", "Get", api.GetGatewayRequest(gateway_id=eui))
            held.gateway.location.Clear()
            client.call("Gateway", "Update", api.UpdateGatewayRequest(gateway=held.gateway))

    started_s = time.time()
    for out in (tmp_path / "first", tmp_path / "second"):
        answers = (f"{prefix}/gateway/{eui}/command/down" for eui in SITES)
        async with subscribed(f"{application}/device/+/event/up", *answers) as heard:
            outputs = (
                f"--set=output.chirpstack={prefix}",
                f"--set=output.chirpstack_broker={broker}",
            )
            await succeeds("run", scenario, "--out", out, *outputs)
            expected = sorted(expected_events(out))
            deadline_s = time.monotonic() + 10
            while len(heard["up"]) < len(expected) and time.monotonic() < deadline_s:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
        assert {event[3] for event in expected} == set(rates)
        assert sorted(map(read_event, heard["up"])) == expected
        # It sends its MAC commands only if it got past "Invalid data-rate".
        assert heard["down"]
        receptions = sum(len(event[-1]) for event in expected)
        print(
            f"{region}, {out.name} run: {len(expected)} uplinks decrypted, {receptions} receptions"
        )

    with connected(server, token) as client:
        for eui, place in SITES.items():
            held = client.call("Gateway", "Get", api.GetGatewayRequest(gateway_id=eui))
            assert held.last_seen_at.seconds > started_s - 30
            assert (held.gateway.location.latitude, held.gateway.location.longitude) == place
