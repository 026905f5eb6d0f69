"""The sections that decide what is on the air and who hears it."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hopweave.errors import HopweaveError
from hopweave.phy.data_rates import data_rate
from hopweave.phy.frame import MAX_PAYLOAD_BYTES
from hopweave.phy.sync_word import LORAWAN_SYNC_WORD, parse_sync_word
from hopweave_sim.channel.link import PRESETS, LinkBudget, Thresholds
from hopweave_sim.scenario.section import Section

MAX_GATEWAYS = 10_000


def _canonical_rate(name: str) -> str:
    try:
        return data_rate(name).name
    except HopweaveError as error:
        raise ValueError(str(error)) from None


def _canonical_sync_word(text: str) -> str:
    try:
        return f"{parse_sync_word(text):08X}"
    except HopweaveError as error:
        raise ValueError(str(error)) from None


_LOWER = BeforeValidator(lambda text: text.strip().lower() if isinstance(text, str) else text)
_UPPER = BeforeValidator(lambda text: text.strip().upper() if isinstance(text, str) else text)
_ThresholdDb = Annotated[float, Field(ge=-60, le=60)]


class GatewaySettings(Section):
    layout: Annotated[Literal["poisson", "hex"], _LOWER] = "poisson"
    count: int = Field(default=16, ge=1, le=MAX_GATEWAYS)
    area_km2: float = Field(default=16.0, ge=0.01, le=1e7)
    file: Path | None = None
    position: Annotated[Literal["set", "gps"] | None, _LOWER] = None
    clock_error_ms: float = Field(default=0.0, ge=0, le=10_000)
    clock_drift_ppm: float = Field(default=0.0, ge=0, le=100)
    carrier_error_ppm: float = Field(default=0.0, ge=0, le=10)
    timing_noise_us: float = Field(default=0.0, ge=0, le=1000)
    frequency_noise_hz: float = Field(default=0.0, ge=0, le=100)
    gnss_count: int = Field(default=0, ge=0, le=MAX_GATEWAYS)


class TrafficSettings(Section):
    data_rate: Annotated[str, AfterValidator(_canonical_rate)] = "US915/DR5"
    payload_bytes: int = Field(default=58, ge=1, le=MAX_PAYLOAD_BYTES)
    packets_per_s: float = Field(default=20.0, ge=1e-6, le=1e6)
    channels: int = Field(default=1, ge=1, le=8)
    devices: int = Field(default=100, ge=1, le=1_000_000)
    carrier_error_ppm: float = Field(default=0.0, ge=0, le=100)
    drift_hz_per_s: float = Field(default=0.0, ge=0, le=1000)
    tx_power_dbm: float = Field(default=LinkBudget.tx_power_dbm, ge=-30, le=40)
    file: Path | None = None
    region: Annotated[Literal["EU868", "US915", "AU915"] | None, _UPPER] = None
    speedup: float = Field(default=1.0, ge=1e-3, le=1e9)
    # These choose where a log can be read in two ways.
    time_column: str | None = None
    time_unit: Annotated[Literal["s", "ms", "us", "ns", "days", "counter"] | None, _LOWER] = None
    date_order: Annotated[Literal["day-first", "month-first"] | None, _LOWER] = None
    payload_is: Annotated[Literal["frame", "application"] | None, _LOWER] = None
    rows_are: Annotated[Literal["packets", "receptions"] | None, _LOWER] = None
    position: Annotated[Literal["set", "gps"] | None, _LOWER] = None

    @model_validator(mode="after")
    def _fits_the_data_rate(self) -> Self:
        rate = data_rate(self.data_rate)
        if not self.file and self.payload_bytes > rate.max_payload_bytes:
            raise ValueError(
                f"payload_bytes is {self.payload_bytes}, and {rate.name} carries at most "
                f"{rate.max_payload_bytes}"
            )
        if not self.file and self.region not in (None, rate.region):
            raise ValueError(f"the region is {self.region}, but the data_rate is {rate.name}")
        return self


class ChannelSettings(Section):
    model: Annotated[Literal["field", "explicit", "waveform"], _LOWER] = "field"
    load_mbps: float = Field(default=1.0, ge=0, le=10_000)
    capture: bool = True
    half_slots: bool = False
    noise: bool = False
    # At an exponent of 2 or less, the interference of an endless field is infinite.
    path_loss_exponent: float = Field(default=LinkBudget.path_loss_exponent, gt=2, le=6)
    path_loss_1km_db: float = Field(default=LinkBudget.path_loss_1km_db, ge=40, le=200)
    noise_figure_db: float = Field(default=LinkBudget.noise_figure_db, ge=0, le=40)
    thresholds: Annotated[Literal["paper", "physical"], _LOWER] = "paper"
    header_interference_db: _ThresholdDb | None = None
    fragment_interference_db: _ThresholdDb | None = None
    header_noise_db: _ThresholdDb | None = None
    fragment_noise_db: _ThresholdDb | None = None
    reception: Annotated[Literal["threshold", "soft"], _LOWER] = "threshold"
    soft_bits: bool = False
    bit_error_rate: float = Field(default=0.0, ge=0, lt=0.5)
    sample_rate: int | None = Field(default=None, ge=48_000, le=20_000_000)
    sync_word: Annotated[str, AfterValidator(_canonical_sync_word)] = f"{LORAWAN_SYNC_WORD:08X}"

    @model_validator(mode="before")
    @classmethod
    def _waveforms_obey_physics(cls, given: Any) -> Any:
        """Samples always have noise, and the scorer's yardstick should be one that a radio has."""
        if isinstance(given, dict) and str(given.get("model")).strip().lower() == "waveform":
            return {"thresholds": "physical", **given, "noise": True}
        return given

    @model_validator(mode="after")
    def _has_one_source_of_errors(self) -> Self:
        if self.reception == "soft" and self.bit_error_rate:
            raise ValueError("soft reception makes its own bit errors: leave out bit_error_rate")
        return self

    @property
    def thresholds_db(self) -> Thresholds:
        """The preset, with any that are set in its place."""
        preset = PRESETS[self.thresholds]
        return replace(preset, **self.model_dump(include=set(asdict(preset)), exclude_none=True))
