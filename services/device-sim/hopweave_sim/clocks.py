"""How far each gateway's clock and oscillator are from the truth."""

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave_sim.scenario import MAX_DURATION_S, Scenario
from hopweave_sim.seeding import Stream, generator


class Clocks:
    """Each gateway has a fixed error and a steady drift, and clock faults add steps."""

    def __init__(self, scenario: Scenario, gateway_count: int) -> None:
        settings = scenario.gateways
        half_us = round(settings.clock_error_ms * 1000) // 2
        rng = generator(scenario.seed, Stream.CLOCKS)
        fixed_us = rng.integers(-half_us, half_us, gateway_count, endpoint=True)
        drift, carrier = rng.uniform(-1, 1, (2, gateway_count))
        self.gnss: Array = np.arange(gateway_count) < settings.gnss_count
        self._fixed_us = np.where(self.gnss, 0, fixed_us)
        self.drift_ppm: Array = np.where(self.gnss, 0, drift * settings.clock_drift_ppm)
        """How much each clock gains."""
        self.carrier_error_ppm: Array = carrier * settings.carrier_error_ppm
        """How much too high each radio measures a frequency."""
        self._steps: list[tuple[int, int, int]] = []
        for fault in scenario.faults:
            if fault.kind != "clock" or fault.gateway is None or not fault.error_ms:
                continue
            if fault.gateway >= gateway_count:
                raise HopweaveError(
                    f"a clock fault names gateway {fault.gateway}, "
                    f"and the gateways are numbered 0 to {gateway_count - 1}"
                )
            at_us = round(min(fault.at_s, 2 * MAX_DURATION_S) * 1e6)
            shift_us = round(fault.error_ms * 1000)
            self._steps.append((at_us, fault.gateway, shift_us))
            if fault.for_s is not None:
                self._steps.append((at_us + round(fault.for_s * 1e6), fault.gateway, -shift_us))

    @property
    def step_times_us(self) -> list[int]:
        return sorted({at_us for at_us, _, _ in self._steps})

    def worst_error_us(self, until_us: int) -> int:
        """No clock is further than this from the true time until then."""
        offsets_us = (self.offsets_us(at_us) for at_us in [-1, *self.step_times_us])
        gained_us = np.abs(self.drift_ppm).max() * until_us / 1e6
        return max(int(np.abs(each).max() + gained_us) for each in offsets_us)

    def errors_us(self, time_us: int) -> Array:
        """What each gateway's clock reads, less the true time: int64 [gateways]."""
        return np.asarray(self.offsets_us(time_us) + drifted_us(self.drift_ppm, time_us))

    def offsets_us(self, time_us: int) -> Array:
        """The same without the drift."""
        offsets_us: Array = self._fixed_us.copy()
        for at_us, gateway, shift_us in self._steps:
            if at_us <= time_us:
                offsets_us[gateway] += shift_us
        return offsets_us


def drifted_us(drift_ppm: Array, time_us: Array | int) -> Array:
    """What clocks have gained since the start of the run."""
    return np.asarray(np.rint(drift_ppm * time_us / 1e6), np.int64)
