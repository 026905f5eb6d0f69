"""The files from which The Things Stack imports gateways and end devices."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hopweave.wire.topics import format_eui
from hopweave_lab.provision.inventory import Inventory, Site
from hopweave_sim.lorawan import Device

GATEWAYS_FILE, DEVICES_FILE = "things-stack-gateways.json", "things-stack-devices.json"

_PLANS = {"EU868": "EU_863_870_TTN", "US915": "US_902_928_FSB_1", "AU915": "AU_915_928_FSB_1"}
_LONGEST_NAME = 50


def write_import_files(out: Path, inventory: Inventory, plan: str | None = None) -> None:
    plan = plan or _PLANS[inventory.region]
    # An uplink on a channel that the device is not known to have is dropped. The other regions'
    # channels are fixed, so the server knows them.
    preset_hz = inventory.channels_hz if inventory.region == "EU868" else []
    devices = zip(inventory.devices, inventory.first_counters, strict=True)
    _write(out / GATEWAYS_FILE, (_gateway(site, plan) for site in inventory.sites))
    _write(out / DEVICES_FILE, (_device(*device, plan, preset_hz) for device in devices))


def _gateway(site: Site, plan: str) -> dict[str, Any]:
    place = {"latitude": site.latitude, "longitude": site.longitude, "source": "SOURCE_REGISTRY"}
    return {
        "ids": {"gateway_id": f"eui-{site.eui}", "eui": site.eui.upper()},
        "name": site.name[:_LONGEST_NAME],
        "frequency_plan_id": plan,
        "frequency_plan_ids": [plan],
        "antennas": [{"location": place}],
    }


def _device(device: Device, first_counter: int, plan: str, preset_hz: list[int]) -> dict[str, Any]:
    eui = format_eui(device.dev_eui)
    return {
        "ids": {"device_id": f"eui-{eui}", "dev_eui": eui.upper()},
        "frequency_plan_id": plan,
        "lorawan_version": "MAC_V1_0_4",
        "lorawan_phy_version": "RP002_V1_0_3",
        "supports_join": False,
        "mac_settings": {
            "supports_32_bit_f_cnt": True,
            # Each run of a scenario sends the same frame counters.
            "resets_f_cnt": True,
            "factory_preset_frequencies": [str(hz) for hz in preset_hz],
        },
        "session": {
            "dev_addr": f"{device.dev_addr:08X}",
            "keys": {
                "f_nwk_s_int_key": {"key": device.nwk_s_key.hex().upper()},
                "app_s_key": {"key": device.app_s_key.hex().upper()},
            },
            "last_f_cnt_up": max(first_counter - 1, 0),
        },
    }


def _write(path: Path, records: Iterable[dict[str, Any]]) -> None:
    """One JSON array, with a record on each line."""
    path.write_text("[\n" + ",\n".join(map(json.dumps, records)) + "\n]\n", encoding="ascii")
