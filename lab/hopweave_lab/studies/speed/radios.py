"""The replayed gateways: where they stand, and how wrongly they measure.

A *cell* is one copy of the recorded gateways. Cells lie too far apart to share a packet.
"""

import math

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.origin import nearest_grid
from hopweave.pooling.corrections import Corrections
from hopweave.v1.forwarding_pb2 import Status
from hopweave.wire.forwarding import FEATURES, Headers
from hopweave_lab.studies.speed.scenario import GATEWAYS, REAL_HARDWARE, simulate

_CELL_M = 20_000
_CALIBRATED_US = 500


class Radios:
    """Gateway n has the EUI n + 1. The first of each cell has GNSS, so orders are in true time."""

    def __init__(self, cells: int, epoch_us: int, *, plain: bool) -> None:
        """`plain` ones are those of the first release, which needs perfect hardware."""
        self.cells, self.count, self.plain = cells, cells * GATEWAYS, plain
        self._epoch_us, self._rng = epoch_us, np.random.default_rng(1)
        self._gnss = np.arange(self.count) % GATEWAYS == 0
        self._offsets_us = 500 * self._errors("gateways.clock_error_ms", self.count) * ~self._gnss
        self._drifts_ppm = self._errors("gateways.clock_drift_ppm", self.count) * ~self._gnss
        self._carriers_ppm = self._errors("gateways.carrier_error_ppm", self.count)

    def statuses(self) -> list[bytes]:
        layout, side, statuses = simulate().gateways, math.ceil(self.cells**0.5), []
        for gateway, gnss in enumerate(self._gnss.tolist()):
            cell, place = divmod(gateway, GATEWAYS)
            status = (
                Status(online=True)
                if self.plain
                else Status(online=True, features=FEATURES, gnss=gnss)
            )
            status.position.x_m = layout.x_m[place] + cell % side * _CELL_M
            status.position.y_m = layout.y_m[place] + cell // side * _CELL_M
            statuses.append(status.SerializeToString())
        return statuses

    def sent_hz(self, nominal_hz: Array) -> Array:
        """Where devices' oscillators put these origins."""
        errors_ppm = self._errors("traffic.carrier_error_ppm", len(nominal_hz))
        return np.asarray(nominal_hz * (1 + errors_ppm / 1e6))

    def measured(self, true: Headers, origin_hz: Array, gateways: Array) -> Headers:
        start_us = true.payload_start_us
        if not self.plain:
            noise_us, noise_hz = self._rng.standard_normal((2, len(true)))
            noise_us *= REAL_HARDWARE["gateways.timing_noise_us"]
            start_us = start_us + (self._ahead_us(gateways, start_us) + noise_us).astype(np.int64)
            origin_hz = origin_hz * (1 + self._carriers_ppm[gateways] / 1e6)
            origin_hz += noise_hz * REAL_HARDWARE["gateways.frequency_noise_hz"]
        grid_offset, residual_hz = nearest_grid(true.word, true.channel_hz, origin_hz)
        place = true.channel_hz, true.word, grid_offset, start_us
        return Headers(
            *place, true.rssi_dbm, true.snr_db, None if self.plain else residual_hz.astype(np.int64)
        )

    def are_calibrated_by(self, corrections: Corrections) -> bool:
        if len(corrections) < self.count or len(np.unique(corrections.group)) > self.cells:
            return False
        true_us = self._ahead_us(np.arange(self.count), corrections.at_us)
        return bool((np.abs(corrections.clock_offset_us - true_us) < _CALIBRATED_US).all())

    def _ahead_us(self, gateways: Array, time_us: Array) -> Array:
        gained_us = (time_us - self._epoch_us) * self._drifts_ppm[gateways] / 1e6
        return np.asarray(self._offsets_us[gateways] + gained_us)

    def _errors(self, key: str, count: int) -> Array:
        return self._rng.uniform(-1, 1, count) * (0 if self.plain else REAL_HARDWARE[key])
