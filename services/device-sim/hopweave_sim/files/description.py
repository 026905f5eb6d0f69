"""What the readers understood of a file, as plain values that can be printed or saved as JSON."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hopweave_sim.files.formats import read_records
from hopweave_sim.files.gateways import GatewayList
from hopweave_sim.files.lists import fit_as_gateway
from hopweave_sim.files.logs import fit_as_uplink
from hopweave_sim.files.records import Columns, Fit, Record
from hopweave_sim.files.text import FileError
from hopweave_sim.files.traffic import TrafficLog

_EXPECTED = "a gateway's position or an uplink's time"


def kind_of(path: Path) -> str:
    """`scenario` by the file's name; `gateways` or `traffic` by its columns."""
    if ".toml" in path.name.lower():
        return "scenario"

    def fit(columns: Columns) -> Fit:
        return max(fit_as_gateway(columns), fit_as_uplink(columns))

    # The reader that follows will give the same warnings.
    with _quiet():
        return _kind_by_records(path, read_records(path, fit, _EXPECTED))


def _kind_by_records(path: Path, records: Iterable[Record]) -> str:
    as_gateways, as_traffic, rows = Fit.NONE, Fit.NONE, 0
    for record in records:
        rows += 1
        as_gateways = max(as_gateways, fit_as_gateway(record.columns))
        as_traffic = max(as_traffic, fit_as_uplink(record.columns))
        if as_traffic >= Fit.UPLINK:
            break
    if not rows:
        raise FileError(path, None, "the file has no rows")
    return "traffic" if as_traffic > as_gateways else "gateways"


@contextmanager
def _quiet() -> Iterator[None]:
    readers = logging.getLogger(__package__)
    level = readers.level
    readers.setLevel(logging.ERROR)
    try:
        yield
    finally:
        readers.setLevel(level)


def describe_gateways(listed: GatewayList) -> dict[str, Any]:
    rows = [
        {
            "name": name,
            "eui": None if eui is None else f"{eui:016x}",
            "latitude": None if listed.latitude is None else float(listed.latitude[i]),
            "longitude": None if listed.longitude is None else float(listed.longitude[i]),
            "x_m": _metres(listed.x_m[i]),
            "y_m": _metres(listed.y_m[i]),
        }
        for i, (name, eui) in enumerate(zip(listed.names, listed.euis, strict=True))
    ]
    return {
        "kind": "gateways",
        "format": listed.format,
        "count": len(rows),
        "skipped": listed.skipped,
        "origin": listed.origin and [round(degrees, 7) for degrees in listed.origin],
        "rows": rows,
    }


def describe_traffic(log: TrafficLog) -> dict[str, Any]:
    rows = [
        {
            "time_s": int(log.time_us[i]) / 1e6,
            "data_rate": log.data_rate[i],
            "dev_addr": f"{log.dev_addr[i]:08x}" if log.dev_addr[i] >= 0 else None,
            "frame_counter": int(log.frame_counter[i]) if log.frame_counter[i] >= 0 else None,
            "frequency_hz": int(log.frequency_hz[i]) or None,
            "tx_power_dbm": None if math.isnan(log.tx_power_dbm[i]) else float(log.tx_power_dbm[i]),
            "x_m": _metres(log.x_m[i]),
            "y_m": _metres(log.y_m[i]),
            "payload_bytes": int(log.payload_bytes[i]) or None,
            "payload": payload.hex() if payload else None,
        }
        for i, payload in enumerate(log.payload)
    ]
    return {
        "kind": "traffic",
        "format": log.format,
        "columns": log.columns,
        "count": len(rows),
        "skipped": log.skipped,
        "merged": log.merged,
        "rows": rows,
    }


def _metres(length_m: float) -> float | None:
    # Adding zero turns -0.0 into 0.0.
    return None if math.isnan(length_m) else round(float(length_m), 2) + 0.0
