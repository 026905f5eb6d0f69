"""Which LR-FHSS data rate a log's row means, however its network server spells that."""

import functools
import re
from dataclasses import replace

from hopweave.errors import HopweaveError
from hopweave.phy.data_rates import DATA_RATES, DataRate
from hopweave.phy.frame import SLOT_HZ, CodingRate
from hopweave_sim.files.frequencies import frequency_hz
from hopweave_sim.files.logs.layout import Entry
from hopweave_sim.files.numerals import readings
from hopweave_sim.files.records import Cell, key_of
from hopweave_sim.files.text import FileError, quoted

_CODING_RATES = {
    "13": CodingRate.CR_1_3,
    "26": CodingRate.CR_1_3,
    "23": CodingRate.CR_2_3,
    "46": CodingRate.CR_2_3,
}
_PLAN_NAMES = {"eu863870": "EU868", "us902928": "US915", "au915928": "AU915"}
_NUMBERED = re.compile(
    r"(?P<region>[a-z]{2}\d{3,6})?(?:lrfhss)?(?:dr)?(?P<number>\d{1,2})(?:lrfhss)?"
)
_BY_WIDTH = re.compile(r"m0cw(?P<khz>\d{3,4})|lrfhss")
_NOT_LR_FHSS = re.compile(r"sf\d+(?:bw\d+\w*)?|lora\w*|g?fsk\w*|\d{4,6}")
# Above 915 MHz lie AU915 and also AS923, whose DR7 is FSK.
_BANDS_HZ = {"EU868": (863e6, 870e6), "US915": (902e6, 915e6)}


class OddRateError(FileError):
    """A rate that LoRaWAN does not have here. It costs the row, and not the whole log."""


@functools.lru_cache(maxsize=64)
def region_named(text: str) -> str:
    """`EU868` for `eu868`, and for a frequency plan such as `EU_863_870_TTN`."""
    key = key_of(text)
    return _PLAN_NAMES.get(key[:8], key[:5].upper())


def check_region(region: str) -> str:
    known = sorted({rate.region for rate in DATA_RATES.values()})
    if region_named(region) not in known:
        raise HopweaveError(f"{region!r} has no LR-FHSS data rates: use {', '.join(known)}")
    return region_named(region)


def logged_rate(entry: Entry, region: str | None) -> DataRate | None:
    """The row's data rate, or None if it is LoRa or FSK. The row's own region comes first."""
    record, layout = entry
    modulation = record.cell(layout.modulation)
    if record.cell(layout.other_modulation) or (
        modulation and "fhss" not in key_of(modulation.text)
    ):
        return None
    if cell := record.cell(layout.region):
        named = region_named(cell.text)
        # A column called "region" may as well hold "North".
        region = named if re.fullmatch(r"[A-Z]{2}\d{3}", named) else region
    rate, width = record.cell(layout.data_rate), record.cell(layout.width)
    width_hz = _width_hz(width) if width else None
    number = None
    if rate:
        spelling = re.sub(r"[\s/_:()-]", "", rate.text.lower())
        if readings(rate.text):
            spelling = str(rate.integer(0, 999_999))
        if _NOT_LR_FHSS.fullmatch(spelling):
            return None
        if match := _BY_WIDTH.fullmatch(spelling):
            width_hz = int(match["khz"]) * 1000 if match["khz"] else width_hz
        elif match := _NUMBERED.fullmatch(spelling):
            number = int(match["number"])
            region = region_named(match["region"]) if match["region"] else region
        else:
            raise _odd(rate, "is not a data rate such as DR8, EU868/DR8, M0CW137 or SF7BW125")
    subject = rate or width or modulation
    if subject is None:
        return None
    # DR8 to DR11 are LR-FHSS in EU868 alone, so they need no region.
    if region is None and (number is None or number < 8):
        region = _region_of(frequency_hz(record.cell(layout.frequency)))

    fits = [
        known
        for known in DATA_RATES.values()
        if region in (None, known.region) and (number is None or known.name.endswith(f"R{number}"))
    ]
    said_lr_fhss = bool(modulation) or number is None or (width_hz or 0) > 500_000
    if not fits:
        if said_lr_fhss:
            raise _odd(subject, f"is not an LR-FHSS data rate in {region or 'any region'}")
        return None
    # DR5 is LR-FHSS in US915, and the commonest LoRa rate in Europe.
    if region is None and not said_lr_fhss and fits[0].region != "EU868":
        raise subject.error(
            f"is LR-FHSS in {fits[0].region}, and LoRa or FSK in other regions:"
            " set traffic.region (--region for inspect)"
        )
    return _narrow(subject, fits, width_hz, record.cell(layout.coding_rate))


def _narrow(
    subject: Cell, fits: list[DataRate], width_hz: float | None, coding: Cell | None
) -> DataRate:
    """The one candidate that has the row's width and coding rate, where it gives them."""
    if width_hz:
        fits = [rate for rate in fits if abs(rate.width_slots * SLOT_HZ / width_hz - 1) < 0.01]
        if not fits:
            raise _odd(subject, f"does not go with a channel {width_hz / 1000:g} kHz wide here")
    if coding:
        coding_rate = _CODING_RATES.get(key_of(coding.text).removeprefix("cr"))
        fits = [rate for rate in fits if rate.coding_rate == coding_rate]
        if not fits:
            rate = quoted(f"{subject.label.rpartition('.')[2]} {subject.text}")[1:-1]
            raise _odd(coding, f"does not go with {rate} in LoRaWAN")
    if len(fits) > 1:
        options = " or ".join(rate.name for rate in fits)
        raise subject.error(f"could be {options}: add a data_rate column, or set traffic.region")
    return fits[0]


def _odd(cell: Cell, cause: str) -> OddRateError:
    error = cell.error(cause)
    return OddRateError(error.path, error.line, error.cause)


def _region_of(hz: int) -> str | None:
    return next((region for region, (low, high) in _BANDS_HZ.items() if low <= hz < high), None)


def _width_hz(cell: Cell) -> float:
    # 137,000 is the same whether it is in Hz or in kHz.
    text = re.sub(r"^(\d{3})[.,](\d{3})$", r"\1\2", cell.text)
    width = float(replace(cell, text=text).number(0, 2e6, unit="k?Hz"))
    return width * 1000 if width < 2000 else width
