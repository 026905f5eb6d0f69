"""One row of results for each policy or forwarder at each point. overhead.md lists them."""

from collections.abc import Iterator, Mapping
from typing import Any

from hopweave_lab.studies.overhead.forwarders import Forwarders
from hopweave_lab.studies.overhead.plan import Point, Trial

Row = dict[str, Any]

FEW_PACKETS = 50
_KEEPING_UP = 0.99


def policy_row(point: Point, today: Forwarders, trial: Trial, summary: Mapping[str, Any]) -> Row:
    """Its costs are those of the traffic alone, which a short or slow run does not inflate."""
    packets, backhaul = summary["packets"], summary["backhaul"]
    traffic, with_ip_bytes = backhaul["traffic"], backhaul["tcp_ip_estimate"]["traffic_bytes"]
    return {
        **_place(point, today, str(trial.policy)),
        **_costs(
            point,
            today,
            duration_s=summary["scenario"]["duration_s"],
            sent=packets["sent"],
            delivered=packets["delivered"],
            size=traffic["bytes"],
            messages=traffic["messages"],
            with_ip_bytes=with_ip_bytes,
        ),
        "rate_share": trial.rate_share,
        "decodable": packets["decodable"],
        "wrong": packets["wrong"],
        "standing_bytes": backhaul["standing"]["bytes"],
        "total_bytes_per_delivered_packet": backhaul["bytes_per_delivered_packet"],
        **{f"{kind}_bytes": entry["bytes"] for kind, entry in backhaul["by_kind"].items()},
        **{f"{layer}_layer_bytes": size for layer, size in backhaul["by_layer"].items()},
        **backhaul["waste"],
        **{
            f"{name}_{rank}_ms": percentiles[rank]
            for name, percentiles in summary["latency_ms"].items()
            for rank in ("p50", "p99")
        },
        "run": f"runs/{trial.name}",
        "warnings": "; ".join(_warnings(summary)),
    }


def forwarder_rows(point: Point, today: Forwarders) -> list[Row]:
    return [
        _place(point, today, name)
        | _costs(
            point,
            today,
            duration_s=point.simulation.duration_s,
            sent=today.sent,
            delivered=today.delivered,
            size=cost.bytes,
            messages=cost.messages,
            with_ip_bytes=cost.with_ip_bytes,
        )
        | {"receptions": today.receptions}
        for name, cost in today.costs.items()
    ]


def _place(point: Point, today: Forwarders, scheme: str) -> Row:
    simulation, scenario = point.simulation, point.simulation.scenario
    return {
        "axis": point.axis,
        "scheme": scheme,
        "load_factor": point.value if point.axis == "load" else 1,
        "load_mbps": scenario.channel.load_mbps if scenario.channel.model == "field" else None,
        "packets_per_s": round(today.sent / simulation.duration_s, 3),
        "gateways": len(simulation.gateways),
        "delay_ms": scenario.backhaul.delay_ms,
        "window_ms": scenario.forwarding.window_ms,
    }


def _costs(
    point: Point,
    today: Forwarders,
    *,
    duration_s: float,
    sent: int,
    delivered: int,
    size: int,
    messages: int,
    with_ip_bytes: int,
) -> Row:
    # By the packet, so that a run at a share of the rate stands for the whole rate.
    gateway_seconds = len(point.simulation.gateways) * point.simulation.duration_s
    return {
        "duration_s": duration_s,
        "sent": sent,
        "delivered": delivered,
        "delivered_share": _ratio(delivered, sent, 4),
        "bytes": size,
        "bytes_per_delivered_packet": _ratio(size, delivered),
        "estimated_ip_bytes_per_delivered_packet": _ratio(with_ip_bytes, delivered),
        "messages_per_delivered_packet": _ratio(messages, delivered, 2),
        "bits_per_s_per_gateway": _ratio(8 * size * today.sent, sent * gateway_seconds),
    }


def _ratio(part: float, whole: float, digits: int = 1) -> float | None:
    return round(part / whole, digits) if whole else None


def _warnings(summary: Mapping[str, Any]) -> Iterator[str]:
    packets, run = summary["packets"], summary["run"]
    if packets["delivered"] < FEW_PACKETS:
        yield f"only {packets['delivered']} packets were delivered"
    if packets["delivered"] < _KEEPING_UP * packets["decodable"]:
        yield f"delivered {packets['delivered']:,} of {packets['decodable']:,} decodable packets"
    if packets["wrong"]:
        yield f"{packets['wrong']:,} wrong uplinks"
    if not run["drained"]:
        yield "the services did not drain"
    if run["restarts"]:
        yield f"restarted {', '.join(run['restarts'])}"
    # A link's first connection only finds out the broker's version.
    if summary["backhaul"]["connections"] > 2 * summary["scenario"]["gateways"]["count"]:
        yield "gateways reconnected, and reported again"
