"""What a run cost on the backhaul. docs/explanation/overhead.md defines every figure."""

from collections.abc import Iterable, Sequence
from typing import Any

from hopweave.v1.uplink_pb2 import Uplink
from hopweave_lab.harness.mqtt_frames import Frame
from hopweave_lab.traffic.backhaul.byte_counts import ByteCounts
from hopweave_lab.traffic.backhaul.latency import order_delays_us, percentiles_ms, uplink_delays_us
from hopweave_lab.traffic.backhaul.shares import contents_of
from hopweave_lab.traffic.backhaul.transcript import Transcript
from hopweave_lab.traffic.backhaul.waste import OrderedPackets, count_waste


def account(
    frames: Iterable[Frame],
    uplinks: Sequence[Uplink],
    received_us: Sequence[int],
    *,
    delivered: int,
    euis: Iterable[int],
    tolerance_us: int,
) -> dict[str, Any]:
    """The sections that `summary.json` gains."""
    counts, transcript = ByteCounts(), Transcript()
    for frame in frames:
        contents = contents_of(frame)
        counts.add(frame, contents.shares)
        transcript.add(frame, contents)
    orders = transcript.orders.crossings()
    packets = OrderedPackets(orders)
    waste = count_waste(packets, orders, transcript.fragments.crossings(), uplinks)
    delays_us = order_delays_us(packets, transcript.headers.crossings(), tolerance_us)
    delays_us |= uplink_delays_us(uplinks, received_us)
    return {
        "backhaul": counts.summary(delivered, euis) | {"waste": waste},
        "latency_ms": {name: percentiles_ms(delays) for name, delays in delays_us.items()},
    }
