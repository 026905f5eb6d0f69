"""Tell the operator how each gateway is calibrated: in metrics, and in the log when it is not."""

import logging

from prometheus_client import Gauge

from hopweave.pooling.corrections import Corrections
from hopweave.v1.calibration_pb2 import CALIBRATION_STATE_CALIBRATED
from hopweave.wire.calibration import TROUBLES
from hopweave.wire.topics import format_eui

_log = logging.getLogger(__name__)


def _gauge(name: str, meaning: str) -> Gauge:
    return Gauge(f"hopweave_controller_gateway_{name}", meaning, ["gateway"])


_calibrated = _gauge("calibrated", "1 if the gateway agrees with its neighbours, once corrected.")
_clock_s = _gauge("clock_offset_seconds", "How far its clock was ahead of the network's.")
_rate_ppm = _gauge("clock_drift_ppm", "How much its clock gains.")
_carrier_ppm = _gauge("frequency_offset_ppm", "How much too high it measures a frequency.")


def show_calibration(before: Corrections, after: Corrections) -> None:
    states = dict(zip(before.eui.tolist(), before.state.tolist(), strict=True))
    columns = (
        *(after.eui, after.state),
        *(after.clock_offset_us / 1e6, after.clock_rate_ppb / 1000, after.carrier_ppb / 1000),
    )
    for eui, state, clock_s, rate_ppm, carrier_ppm in zip(
        *(c.tolist() for c in columns), strict=True
    ):
        name, was = format_eui(eui), states.get(eui)
        _calibrated.labels(name).set(state == CALIBRATION_STATE_CALIBRATED)
        _clock_s.labels(name).set(clock_s)
        _rate_ppm.labels(name).set(rate_ppm)
        _carrier_ppm.labels(name).set(carrier_ppm)
        if state != was and state in TROUBLES:
            _log.warning("gateway %s cannot be calibrated: %s", name, TROUBLES[state])
        elif was in TROUBLES and state == CALIBRATION_STATE_CALIBRATED:
            _log.info("gateway %s is calibrated", name)
