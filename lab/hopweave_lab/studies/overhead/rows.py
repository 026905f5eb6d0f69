"""One row of results for each policy or forwarder at each point. overhead.md lists them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hopweave.policy import KEEPALIVE_S
from hopweave_lab.harness.tcp_counts import Segments
from hopweave_lab.studies.overhead.forwarders import CHIRPSTACK, SEMTECH, Forwarders
from hopweave_lab.studies.overhead.plan import Point, Trial
from hopweave_lab.studies.overhead.sampling import packets_sent
from hopweave_lab.traffic.backhaul.ip_counts import ip_summary
from hopweave_lab.traffic.backhaul.steady import Steady

Row = dict[str, Any]

FEW_PACKETS = 50
_KEEPING_UP = 0.99
_BUSY_PACKETS_PER_S = 0.25
"""At a gateway with this many, keep-alives hardly count."""


def policy_row(point: Point, trial: Trial, summary: Mapping[str, Any]) -> Row:
    packets, backhaul = summary["packets"], summary["backhaul"]
    traffic, full_count = backhaul["traffic"], packets_sent(point.simulation)
    return {
        **_place(point, str(trial.policy), full_count),
        **_costs(
            point,
            full_count,
            duration_s=summary["scenario"]["duration_s"],
            sent=packets["sent"],
            delivered=packets["delivered"],
            size=traffic["bytes"],
            messages=traffic["messages"],
            with_ip_bytes=backhaul["tcp_ip_estimate"]["traffic_bytes"],
            standing_bytes=backhaul["standing"]["bytes"],
            ip=backhaul["ip"],
        ),
        **_month(point, backhaul["steady"], trial.rate_share),
        "rate_share": trial.rate_share,
        "decodable": packets["decodable"],
        "wrong": packets["wrong"],
        **{f"{kind}_bytes": entry["bytes"] for kind, entry in backhaul["by_kind"].items()},
        **{f"{layer}_layer_bytes": size for layer, size in backhaul["by_layer"].items()},
        **backhaul["waste"],
        **{
            f"{name}_{rank}_ms": percentiles[rank]
            for name, percentiles in summary["latency_ms"].items()
            for rank in ("p50", "p99")
        },
        "run": f"runs/{trial.name}",
        "warnings": "; ".join(_warnings(summary, idle=point.place.rate == 0)),
    }


def forwarder_rows(point: Point, today: Forwarders, counted: Sequence[Segments]) -> list[Row]:
    """`counted` are ChirpStack's segments. Semtech's protocol has no TLS."""
    rows = [] if point.place.tls else [_forwarder_row(point, today, SEMTECH, [])]
    return [*rows, _forwarder_row(point, today, CHIRPSTACK, counted)]


def _forwarder_row(point: Point, today: Forwarders, name: str, counted: Sequence[Segments]) -> Row:
    simulation, exchanges, traffic = point.simulation, today.exchanges[name], today.costs[name]
    steady = Steady(0, simulation.duration_s)
    for exchange in exchanges:
        steady.add(exchange.time_us, exchange.size, exchange.with_ip_bytes)
    ip = ip_summary(counted, sum(exchange.with_ip_bytes for exchange in exchanges), today.delivered)
    # UDP sends the datagrams that it is given and no others, so their count is exact.
    ip["measured"] |= name == SEMTECH
    month = steady.summary(
        steady.ip_bytes(counted),
        gateways=len(simulation.gateways),
        end_us=today.end_us,
        delivered=today.decoded,
    )
    return {
        **_place(point, name, today.sent),
        **_costs(
            point,
            today.sent,
            duration_s=simulation.duration_s,
            sent=today.sent,
            delivered=today.delivered,
            size=traffic.bytes,
            messages=traffic.messages,
            with_ip_bytes=traffic.with_ip_bytes,
            standing_bytes=sum(exchange.size for exchange in exchanges) - traffic.bytes,
            ip=ip,
        ),
        **_month(point, month),
        "receptions": today.receptions,
    }


def _place(point: Point, scheme: str, full_count: int) -> Row:
    place, simulation, scenario = point.place, point.simulation, point.simulation.scenario
    return {
        "axis": place.axis,
        "scheme": scheme,
        "load_factor": place.value if place.axis == "load" else 1,
        "load_mbps": scenario.channel.load_mbps if scenario.channel.model == "field" else None,
        "packets_per_s": round(full_count / simulation.duration_s, 3),
        "gateways": len(simulation.gateways),
        "delay_ms": scenario.backhaul.delay_ms,
        "window_ms": scenario.forwarding.window_ms,
        "point": place.name,
        "rate": place.rate,
        "tls": place.tls,
        "soft_pooling": place.soft_pooling,
    }


def _costs(
    point: Point,
    full_count: int,
    *,
    duration_s: float,
    sent: int,
    delivered: int,
    size: int,
    messages: int,
    with_ip_bytes: int,
    standing_bytes: int,
    ip: Mapping[str, Any],
) -> Row:
    """`size`, `messages` and `with_ip_bytes` are of the traffic alone, and `ip` of everything."""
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
        "bits_per_s_per_gateway": _ratio(8 * size * full_count, sent * gateway_seconds),
        "standing_bytes": standing_bytes,
        "total_bytes_per_delivered_packet": _ratio(size + standing_bytes, delivered),
        "ip_bytes": ip["bytes"],
        "ip_bytes_per_delivered_packet": ip["bytes_per_delivered_packet"],
        "ip_measured": ip["measured"],
    }


def _month(point: Point, steady: Mapping[str, Any], rate_share: float = 1) -> Row:
    """Empty if the run was too short to stand for a month."""
    airtime_s = point.simulation.end_s - point.simulation.duration_s
    has_filled = steady["from_s"] >= airtime_s
    has_keepalives = steady["until_s"] - steady["from_s"] >= KEEPALIVE_S
    is_busy = steady["packets_per_s_per_gateway"] >= _BUSY_PACKETS_PER_S
    figures = {
        "steady_ip_bytes_per_delivered_packet": _ratio(steady["ip_bytes"], steady["delivered"]),
        "steady_packets_per_s_per_gateway": round(
            steady["packets_per_s_per_gateway"] / rate_share, 5
        ),
        "delivered_per_gateway_month": round(steady["delivered_per_gateway_month"] / rate_share),
        "megabytes_per_gateway_month": round(steady["megabytes_per_gateway_month"] / rate_share, 2),
    }
    return figures if has_filled and (has_keepalives or is_busy) else dict.fromkeys(figures)


def _ratio(part: float, whole: float, digits: int = 1) -> float | None:
    return round(part / whole, digits) if whole else None


def _warnings(summary: Mapping[str, Any], *, idle: bool) -> Iterator[str]:
    packets, run = summary["packets"], summary["run"]
    if packets["delivered"] < FEW_PACKETS and not idle:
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
