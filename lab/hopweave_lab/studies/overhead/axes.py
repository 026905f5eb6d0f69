"""What a study can vary, one thing at a time, and the scenario keys that vary it."""

from collections.abc import Sequence

from hopweave_sim.scenario import Scenario

AXES = ("load", "gateways", "delay", "window")
_MOST_GATEWAYS_BY_DEFAULT = 64


def own_value(axis: str, scenario: Scenario) -> float:
    """Where the scenario itself lies on the axis."""
    return {
        "load": 1,
        "gateways": scenario.gateways.count,
        "delay": scenario.backhaul.delay_ms,
        "window": scenario.forwarding.window_ms,
    }[axis]


def default_values(axis: str, scenario: Scenario) -> Sequence[float]:
    count = scenario.gateways.count
    most = min(4 * count, _MOST_GATEWAYS_BY_DEFAULT)
    counts = (max(count // 2, 1), most) if count < most else (count // 4, count // 2)
    return {"load": (0.5, 2), "gateways": counts, "delay": (20, 200), "window": (10, 200)}[axis]


def why_not(axis: str, scenario: Scenario) -> str | None:
    if axis == "gateways" and (scenario.gateways.file or scenario.traffic.file):
        source = "real layout" if scenario.gateways.file else "replayed log"
        return f"a {source} cannot be spread over more gateways at the same density"
    return None


def overrides_at(axis: str, value: float, scenario: Scenario) -> list[str]:
    if axis == "load":
        # The simulated packets stay the same share of a field's load.
        return [f"channel.load_mbps={scenario.channel.load_mbps * value}", paced(value, scenario)]
    if axis == "gateways":
        factor = value / scenario.gateways.count
        area_km2 = scenario.gateways.area_km2 * factor
        return [f"gateways.count={value}", f"gateways.area_km2={area_km2}", paced(factor, scenario)]
    return [f"{'backhaul.delay_ms' if axis == 'delay' else 'forwarding.window_ms'}={value}"]


def paced(factor: float, scenario: Scenario) -> str:
    """The override that multiplies the packet rate."""
    key = "speedup" if scenario.traffic.file else "packets_per_s"
    return f"traffic.{key}={getattr(scenario.traffic, key) * factor}"
