"""What a study can vary, one thing at a time, and the scenario keys that vary it."""

import shutil
from collections.abc import Sequence

from hopweave_sim.scenario import Scenario

RATE, TLS, SOFT = "rate", "tls", "soft"
AXES = ("load", "gateways", "delay", "window", RATE, TLS, SOFT)
"""The last two have no values: they repeat other points with something switched on."""
RATES = (0, 0.01, 0.1, 1, 12.5)
"""Packets a second for each gateway."""
LIGHT_CASE = ("traffic.packets_per_s=5", "traffic.payload_bytes=23")

_MOST_GATEWAYS_BY_DEFAULT = 64
_IDLE_PACKETS_PER_S = 1e-6
"""The least that a scenario allows: a packet in eleven days."""
_REAL_HARDWARE = {
    "traffic": {"carrier_error_ppm": 25, "drift_hz_per_s": 20},
    "gateways": {"carrier_error_ppm": 2, "clock_error_ms": 1000, "clock_drift_ppm": 20},
}


def real_hardware(scenario: Scenario) -> list[str]:
    """Overrides for the oscillators and clocks of which the scenario says nothing."""
    return [
        f"{section}.{key}={value}"
        for section, errors in _REAL_HARDWARE.items()
        for key, value in errors.items()
        if key not in getattr(scenario, section).model_fields_set
    ]


def own_value(axis: str, scenario: Scenario) -> float | None:
    """Where the scenario itself lies on the axis. It is too short to stand for a rate."""
    return {
        "load": 1,
        "gateways": scenario.gateways.count,
        "delay": scenario.backhaul.delay_ms,
        "window": scenario.forwarding.window_ms,
    }.get(axis)


def default_values(axis: str, scenario: Scenario) -> Sequence[float]:
    count = scenario.gateways.count
    most = min(4 * count, _MOST_GATEWAYS_BY_DEFAULT)
    counts = (max(count // 2, 1), most) if count < most else (count // 4, count // 2)
    values = {"load": (0.5, 2), "gateways": counts, "delay": (20, 200), "window": (10, 200)}
    return RATES if axis == RATE else values.get(axis, ())


def why_not(axis: str, scenario: Scenario) -> str | None:
    if axis == "gateways" and (scenario.gateways.file or scenario.traffic.file):
        source = "real layout" if scenario.gateways.file else "replayed log"
        return f"a {source} cannot be spread over more gateways at the same density"
    if axis == RATE and scenario.traffic.file:
        return "a replayed log has its own rate, which the load axis multiplies"
    if axis == TLS and not shutil.which("mosquitto"):
        return "it needs Mosquitto, as the embedded broker has no TLS"
    return None


def overrides_at(axis: str, value: float, scenario: Scenario, gateways: int) -> list[str]:
    if axis == "load":
        # The simulated packets stay the same share of a field's load.
        return [f"channel.load_mbps={scenario.channel.load_mbps * value}", paced(value, scenario)]
    if axis == "gateways":
        factor = value / scenario.gateways.count
        area_km2 = scenario.gateways.area_km2 * factor
        return [f"gateways.count={value}", f"gateways.area_km2={area_km2}", paced(factor, scenario)]
    if axis == RATE:
        return [f"traffic.packets_per_s={value * gateways or _IDLE_PACKETS_PER_S}"]
    return [f"{'backhaul.delay_ms' if axis == 'delay' else 'forwarding.window_ms'}={value}"]


def soft_overrides(*, pooled: bool) -> list[str]:
    """Both have the soft receiver, so that only the pooling differs."""
    return ["channel.reception=soft", f"forwarding.soft={str(pooled).lower()}"]


def paced(factor: float, scenario: Scenario) -> str:
    """The override that multiplies the packet rate."""
    key = "speedup" if scenario.traffic.file else "packets_per_s"
    return f"traffic.{key}={getattr(scenario.traffic, key) * factor}"
