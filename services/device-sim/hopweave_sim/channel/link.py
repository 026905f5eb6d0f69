"""One radio link: its budget, and the thresholds that a burst must clear.

A burst is heard when `signal > σ_i · interference + σ_n · noise`. With equal thresholds that is
the paper's SINR rule.
"""

import math
from dataclasses import dataclass

import numpy as np

from hopweave.arrays import Array

NOISE_BANDWIDTH_HZ = 125_000
"""LR-FHSS sensitivity, like a network server's SNR, is quoted in a LoRa channel's bandwidth."""

_SLOTS_IN_NOISE_BANDWIDTH = 256
_THERMAL_DBM_PER_HZ = -174.0


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Signal over interference in the burst's own slot, and over noise in 125 kHz."""

    header_interference_db: float = -22.0
    fragment_interference_db: float = -20.0
    header_noise_db: float = -22.0
    fragment_noise_db: float = -20.0

    def interference_db(self, is_header: Array | bool) -> Array:
        return np.where(is_header, self.header_interference_db, self.fragment_interference_db)

    def noise_db(self, is_header: Array | bool) -> Array:
        return np.where(is_header, self.header_noise_db, self.fragment_noise_db)


PAPER = Thresholds()
"""The paper applies the sensitivity figures to interference as they stand."""

_SLOT_GAIN_DB = 10 * math.log10(_SLOTS_IN_NOISE_BANDWIDTH)
PHYSICAL = Thresholds(
    header_interference_db=PAPER.header_noise_db + _SLOT_GAIN_DB,
    fragment_interference_db=PAPER.fragment_noise_db + _SLOT_GAIN_DB,
)
"""An interferer puts all its power in the slot, where noise puts one part in 256."""

PRESETS = {"paper": PAPER, "physical": PHYSICAL}


@dataclass(frozen=True, kw_only=True)
class LinkBudget:
    """Path loss, receiver and thresholds.

    The defaults are Okumura-Hata for a city at 868 MHz, with the gateway 30 m up and the device
    1.5 m: 126 dB at 1 km and 35 dB a decade.
    """

    path_loss_exponent: float = 3.5
    thresholds: Thresholds = PAPER
    noise: bool = False
    tx_power_dbm: float = 14.0
    path_loss_1km_db: float = 126.0
    noise_figure_db: float = 6.0

    @property
    def noise_floor_dbm(self) -> float:
        return _THERMAL_DBM_PER_HZ + 10 * math.log10(NOISE_BANDWIDTH_HZ) + self.noise_figure_db

    def mean_rssi_dbm(self, distance_m: Array, tx_power_dbm: Array | float | None = None) -> Array:
        """The level before fading, which stops rising at 1 m. Arguments broadcast."""
        power_dbm = self.tx_power_dbm if tx_power_dbm is None else tx_power_dbm
        decades = np.log10(np.maximum(distance_m, 1.0) / 1000)
        return np.asarray(
            power_dbm - self.path_loss_1km_db - 10 * self.path_loss_exponent * decades
        )

    def sensitivity_dbm(self, is_header: Array | bool) -> Array:
        """The weakest burst that is heard over noise alone."""
        return np.asarray(self.noise_floor_dbm + self.thresholds.noise_db(is_header))


def from_db(level_db: Array | float) -> Array:
    return np.asarray(np.exp(level_db * (math.log(10) / 10)))
