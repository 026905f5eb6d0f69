"""What a network server must know of the simulated devices and gateways."""

import json
from collections.abc import Sequence
from pathlib import Path

from hopweave.wire.topics import format_eui
from hopweave_lab.spreadsheet import write_csv
from hopweave_sim.layout import Gateways
from hopweave_sim.lorawan import Device

_VERSION = 1
_COLUMNS = ("dev_eui", "dev_addr", "nwk_s_key", "app_s_key")


def write_registry(out: Path, devices: Sequence[Device], gateways: Gateways) -> None:
    """In hex, most significant byte first, as network servers' consoles take it."""
    rows = [
        (format_eui(d.dev_eui), f"{d.dev_addr:08x}", d.nwk_s_key.hex(), d.app_s_key.hex())
        for d in devices
    ]
    write_csv(out / "devices.csv", _COLUMNS, rows)
    registry = {
        "version": _VERSION,
        "activation": "ABP",
        "mac_version": "1.0.4",
        "devices": [dict(zip(_COLUMNS, row, strict=True)) for row in rows],
        "gateways": [
            {"eui": format_eui(eui), "name": name}
            for eui, name in zip(gateways.euis, gateways.names, strict=True)
        ],
    }
    (out / "devices.json").write_text(json.dumps(registry, indent=2) + "\n", encoding="utf-8")
