"""What a run cost on the backhaul. docs/explanation/overhead.md defines every figure."""

from collections.abc import Iterable, Sequence
from typing import Any

from hopweave.v1.uplink_pb2 import Uplink
from hopweave_lab.harness.mqtt_frames import Frame
from hopweave_lab.harness.tcp_counts import Segments
from hopweave_lab.traffic.backhaul.byte_counts import ByteCounts
from hopweave_lab.traffic.backhaul.ip_counts import ip_summary, with_tcp_ip
from hopweave_lab.traffic.backhaul.latency import order_delays_us, percentiles_ms, uplink_delays_us
from hopweave_lab.traffic.backhaul.shares import contents_of
from hopweave_lab.traffic.backhaul.steady import Steady
from hopweave_lab.traffic.backhaul.transcript import Transcript
from hopweave_lab.traffic.backhaul.true_times import TrueTimes
from hopweave_lab.traffic.backhaul.waste import OrderedPackets, count_waste


def account(
    capture: Iterable[Frame | Segments],
    uplinks: Sequence[Uplink],
    received_us: Sequence[int],
    *,
    delivered: int,
    euis: Iterable[int],
    tolerance_us: int,
    truth: TrueTimes | None = None,
) -> dict[str, Any]:
    """The sections that `summary.json` gains. Without `truth`, all clocks are taken as right."""
    counts, transcript, counted = ByteCounts(), Transcript(), []
    steady = Steady(truth.epoch_us, truth.simulation.duration_s) if truth else None
    for seen in capture:
        if isinstance(seen, Segments):
            counted.append(seen)
            continue
        contents = contents_of(seen)
        counts.add(seen, contents.shares)
        transcript.add(seen, contents)
        if steady:
            steady.add(seen.time_us, seen.size, with_tcp_ip(seen.size))

    orders, headers = transcript.orders.crossings(), transcript.headers.crossings()
    packets, backhaul = OrderedPackets(orders), counts.summary(delivered, euis)
    backhaul["ip"] = ip_summary(counted, backhaul["tcp_ip_estimate"]["bytes"], delivered)
    backhaul["waste"] = count_waste(packets, orders, transcript.fragments.crossings(), uplinks)
    if steady and truth:
        backhaul["steady"] = steady.summary(
            steady.ip_bytes(counted),
            gateways=len(truth.simulation.gateways),
            end_us=truth.end_us,
            delivered=truth.delivered,
        )
    delays_us = order_delays_us(packets, headers, uplinks, truth, tolerance_us)
    delays_us |= uplink_delays_us(uplinks, received_us, truth)
    return {
        "backhaul": backhaul,
        "latency_ms": {name: percentiles_ms(delays) for name, delays in delays_us.items()},
    }
