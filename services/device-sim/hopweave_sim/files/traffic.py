"""Traffic logs: from a file's records to the packets that were on the air."""

import logging
import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import data_rates
from hopweave.phy.data_rates import DataRate
from hopweave_sim.files import positions
from hopweave_sim.files.choices import NO_CHOICES, Choices
from hopweave_sim.files.formats import read_records
from hopweave_sim.files.frame_fields import dev_addr_of
from hopweave_sim.files.frequencies import channel_centres_hz, frequency_hz
from hopweave_sim.files.logged_rates import OddRateError, check_region, logged_rate
from hopweave_sim.files.logs import fit_as_uplink, layout_of
from hopweave_sim.files.logs.guess import by_name
from hopweave_sim.files.logs.layout import Entry
from hopweave_sim.files.payloads import Content, read_contents
from hopweave_sim.files.receptions import Uplink, merge_receptions
from hopweave_sim.files.records import Columns, Fit, key_of
from hopweave_sim.files.text import FileError
from hopweave_sim.files.timeline import read_timeline

log = logging.getLogger(__name__)

_AXES = (
    positions.GEOJSON_POINT,
    positions.degrees_under(
        "device.",
        "object.",
        "uplink_message.decoded_payload.",
        "data.uplink_message.decoded_payload.",
    ),
    positions.DEGREES,
    positions.GPS,
    positions.METRES,
    positions.degrees_under(
        "uplink_message.locations.user.", "data.uplink_message.locations.user."
    ),
)
_EXPECTED = "a time column, such as time or timestamp (traffic.time_column can name another)"


@dataclass(frozen=True)
class TrafficLog:
    """A log's LR-FHSS uplinks in order of time, and in the file's order where times are equal."""

    time_us: Array
    """int64, from 0."""
    data_rate: list[str]
    """Keys of `hopweave.phy.data_rates.DATA_RATES`."""
    dev_addr: Array
    """int64, -1 where unknown."""
    frame_counter: Array
    """int64, -1 where unknown."""
    payload: list[bytes | None]
    """What the radio carried, where the log has it."""
    payload_bytes: Array
    """int64: the length on the radio, 0 where unknown."""
    tx_power_dbm: Array
    """float64, NaN where unknown, as are `x_m` and `y_m`."""
    x_m: Array
    y_m: Array
    frequency_hz: Array
    """int64, 0 where unknown."""
    skipped: int
    """How many rows were not LoRaWAN's LR-FHSS, or had no time."""
    merged: int
    """How many rows were further receptions of a packet."""
    format: str
    columns: dict[str, str]
    """The file's label for each value that it gave."""


def read_traffic(
    path: Path | str,
    *,
    region: str | None,
    origin: tuple[float, float] | None,
    data_rate: str | None = None,
    choices: Choices = NO_CHOICES,
) -> TrafficLog:
    """Read a log.

    `region` gives bare numbers such as DR5 their meaning. `origin` is the gateway list's; without
    one, positions in degrees are left unknown. `data_rate` serves a log that names none at all.
    """
    path = Path(path)
    region = check_region(region) if region else None
    logged = _read_entries(path, choices)
    entries, rates = _select_lr_fhss(path, logged, region, data_rate)
    timeline = read_timeline(entries, choices)
    contents = read_contents(entries, choices.payload_is)
    rows = [
        _uplink(entry, time_us, rate, content, choices)
        for entry, time_us, rate, content in zip(
            entries, timeline.times_us, rates, contents, strict=True
        )
        if time_us is not None
    ]
    untimed = [e for e, time_us in zip(entries, timeline.times_us, strict=True) if time_us is None]
    _warn(untimed, "this uplink has no time, and is skipped")
    rows.sort(key=lambda row: row.time_us)
    _centre_frequencies(rows)
    uplinks = merge_receptions(rows, choices.rows_are)
    if merged := len(rows) - len(uplinks):
        log.warning(
            "%s: %d rows are receptions of %d packets (traffic.rows_are = 'packets' keeps each)",
            *(path, len(rows), len(uplinks)),
        )
    _forget_masked_counters(uplinks)
    x_m, y_m = _place(path, [uplink.position for uplink in uplinks], origin)
    return TrafficLog(
        time_us=np.array([uplink.time_us - rows[0].time_us for uplink in uplinks], np.int64),
        data_rate=[uplink.rate.name for uplink in uplinks],
        dev_addr=np.array([uplink.dev_addr for uplink in uplinks], np.int64),
        frame_counter=np.array([uplink.frame_counter for uplink in uplinks], np.int64),
        payload=[uplink.content.frame for uplink in uplinks],
        payload_bytes=np.array([uplink.content.size for uplink in uplinks], np.int64),
        tx_power_dbm=np.array([uplink.tx_power_dbm for uplink in uplinks]),
        x_m=x_m,
        y_m=y_m,
        frequency_hz=np.array([uplink.frequency_hz for uplink in uplinks], np.int64),
        skipped=len(logged) - len(rows),
        merged=merged,
        format=_format(entries),
        columns={"time": timeline.column} | _columns(uplinks),
    )


def _read_entries(path: Path, choices: Choices) -> list[Entry]:
    chosen = [key_of(choices.time_column)] if choices.time_column else []

    def fit(columns: Columns) -> Fit:
        return max(fit_as_uplink(columns), Fit.UPLINK if columns.has(chosen) else Fit.NONE)

    return [
        Entry(record, layout_of(record.columns)) for record in read_records(path, fit, _EXPECTED)
    ]


def _select_lr_fhss(
    path: Path, logged: list[Entry], region: str | None, default: str | None
) -> tuple[list[Entry], list[DataRate]]:
    """The uplinks at LoRaWAN's LR-FHSS data rates, and those rates."""
    uplinks = [entry for entry in logged if entry.layout.is_uplink]
    if uplinks and not any(entry.layout.rate for entry in uplinks):
        if default is None:
            cause = "no data rate: add a data_rate column, or set traffic.data_rate"
            raise uplinks[0].record.error(cause)
        log.warning("%s names no data rate, so every uplink is sent at %s", path, default)
        return uplinks, [data_rates.data_rate(default)] * len(uplinks)
    has_program = any(entry.layout.program for entry in logged)
    entries, rates, others, odd = [], [], [], []
    for entry in logged:
        record, layout = entry
        # A program's other messages, such as statistics, mention rates deep inside.
        is_other = has_program and not layout.program and not by_name(record.columns).rate
        try:
            rate = logged_rate(entry, region) if layout.is_uplink and not is_other else None
        except OddRateError as error:
            odd.append(error)
            continue
        if rate:
            entries.append(entry)
            rates.append(rate)
        else:
            others.append(entry)
    if not entries:
        where = f" in {region}" if region else ""
        cause = f"no row is LR-FHSS{where}" if others else "the log has no uplinks"
        raise odd[0] if odd else FileError(path, others[0].record.line if others else None, cause)
    _warn(others, "not LR-FHSS, and skipped")
    if odd:
        log.warning("%s, so the row is skipped (rows like this: %d)", odd[0], len(odd))
    return entries, rates


def _uplink(
    entry: Entry, time_us: int, rate: DataRate, content: Content, choices: Choices
) -> Uplink:
    record, layout = entry
    if content.cell and content.size > (limit := rate.max_payload_bytes):
        cause = f"makes a frame of {content.size} bytes, and {rate.name} carries {limit}"
        raise content.cell.error(cause)
    counter, power = record.cell(layout.frame_counter), record.cell(layout.power)
    device, gateway = record.cell(layout.device), record.cell(layout.gateway)
    omitted = 0 if layout.omits_zeros else -1
    return Uplink(
        entry=entry,
        time_us=time_us,
        rate=rate,
        dev_addr=dev_addr_of(record.cell(layout.dev_addr)),
        frame_counter=counter.integer(0, 2**32 - 1) if counter else omitted,
        content=content,
        tx_power_dbm=float(power.number(-50, 50, unit="dBm")) if power else math.nan,
        position=positions.read_position(record, _AXES, choices.position, "traffic"),
        frequency_hz=frequency_hz(record.cell(layout.frequency)),
        device=device.text.lower() if device else "",
        gateway=gateway.text.lower() if gateway else "",
    )


def _centre_frequencies(rows: list[Uplink]) -> None:
    centres_hz = channel_centres_hz([row.frequency_hz for row in rows], [row.rate for row in rows])
    moved = []
    for row, centre_hz in zip(rows, centres_hz, strict=True):
        if row.frequency_hz != centre_hz:
            row.frequency_hz = centre_hz
            moved.append(row.entry)
    _warn(moved, "the frequency is off its channel's centre, and is moved there")


def _forget_masked_counters(uplinks: list[Uplink]) -> None:
    """A counter that no uplink has, though devices send many, was left out of the export."""
    sent = Counter((uplink.dev_addr, uplink.device) for uplink in uplinks)
    if max(sent.values()) > 2 and not any(uplink.entry.layout.frame_counter for uplink in uplinks):
        for uplink in uplinks:
            uplink.frame_counter = -1


def _format(entries: list[Entry]) -> str:
    programs = dict.fromkeys(entry.layout.program for entry in entries)
    guessed = f"{entries[0].record.source.syntax}, by the names of its columns"
    return " and ".join(program or guessed for program in programs)


def _columns(uplinks: list[Uplink]) -> dict[str, str]:
    """Where each value came from. One row of each shape is enough to tell."""
    labels: dict[str, str] = {}
    for uplink in {(u.entry.record.columns, u.content.size > 0): u for u in uplinks}.values():
        (record, layout), content = uplink.entry, uplink.content
        is_payload = content.cell and content.cell.key in layout.content
        part = "application" if content.is_application else "frame"
        cells = {
            "data_rate": record.cell((*layout.data_rate, *layout.width)),
            "dev_addr": record.cell(layout.dev_addr),
            "frame_counter": record.cell(layout.frame_counter),
            f"{part}_{'payload' if is_payload else 'size'}": content.cell,
            "frequency": record.cell(layout.frequency),
            "tx_power": record.cell(layout.power),
            "gateway": record.cell(layout.gateway),
        }
        for value, cell in cells.items():
            if cell:
                labels.setdefault(value, cell.label)
    return labels


def _warn(entries: list[Entry], what: str) -> None:
    if entries:
        first = entries[0].record
        log.warning("%s (rows like this: %d)", first.error(what), len(entries))


def _place(
    path: Path, given: list[positions.Position | None], origin: tuple[float, float] | None
) -> tuple[Array, Array]:
    east, north = np.array([p[:2] if p else (math.nan, math.nan) for p in given]).T.copy()
    known = [position for position in given if position]
    if not known:
        return east, north
    positions.check_units(known)
    if not known[0].in_degrees:
        return east, north
    if origin is None:
        log.warning("%s: positions in degrees are not used without a gateway list in degrees", path)
        return np.full_like(east, math.nan), np.full_like(north, math.nan)
    return positions.project(north, east, origin)
