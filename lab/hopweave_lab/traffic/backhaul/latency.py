"""How long orders and uplinks took. Times on the air are by the gateways' clocks."""

from collections.abc import Sequence

import numpy as np

from hopweave.phy.frame import FRAGMENT_US, HEADER_US
from hopweave.phy.header import Header, fragment_thresholds
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.forwarding import Headers
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_lab.traffic.backhaul.transcript import Crossings
from hopweave_lab.traffic.backhaul.waste import OrderedPackets
from hopweave_lab.traffic.identity import PacketIndex, identities

_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "max": 100}


def percentiles_ms(delays_us: Sequence[int]) -> dict[str, float | None]:
    """Each is a delay that occurred, and at least that share were no longer. None without any."""
    if not delays_us:
        return dict.fromkeys(_PERCENTILES)
    values_us = np.percentile(delays_us, list(_PERCENTILES.values()), method="inverted_cdf")
    return dict(zip(_PERCENTILES, (values_us / 1000).round(1).tolist(), strict=True))


def order_delays_us(
    packets: OrderedPackets, headers: Crossings[Headers], tolerance_us: int
) -> dict[str, list[int]]:
    """Until each packet's first order reached a gateway, from the first report of its header."""
    rows, reports = headers.rows, PacketIndex[tuple[int, int]](len(headers.rows), tolerance_us)
    heard_us = rows.payload_start_us - Header.of(rows.word).countdown * HEADER_US
    times_us = zip(heard_us.tolist(), headers.time_us.tolist(), strict=True)
    for identity, report in zip(identities(rows), times_us, strict=True):
        reports.add(identity, report)
    from_air, from_report = [], []
    for identity, at_us in zip(
        identities(packets.orders), packets.ordered_us.tolist(), strict=True
    ):
        for _, (replica_end_us, sent_us) in reports.near(identity)[:1]:
            from_air.append(at_us - replica_end_us)
            from_report.append(at_us - sent_us)
    return {"header_to_order": from_air, "header_report_to_order": from_report}


def uplink_delays_us(uplinks: Sequence[Uplink], received_us: Sequence[int]) -> dict[str, list[int]]:
    """Until each packet's first uplink reached the application."""
    seen, from_enough, from_end = set(), [], []
    words = np.array([uplink.transmission.word for uplink in uplinks], np.uint32)
    thresholds = fragment_thresholds(words).tolist()
    for uplink, arrived_us, threshold in zip(uplinks, received_us, thresholds, strict=True):
        if uplink.id in seen:
            continue
        seen.add(uplink.id)
        sent, copies = uplink.transmission, uplink.copies
        from_end.append(arrived_us - sent.end_us)
        marked = zip(copies.fragment, copies.foreign, strict=False)
        numbers = sorted({n for n, foreign in marked if n < FIRST_HEADER_COPY and not foreign})
        if 0 < threshold <= len(numbers):
            enough_us = sent.payload_start_us + (numbers[threshold - 1] + 1) * FRAGMENT_US
            from_enough.append(arrived_us - min(enough_us, sent.end_us))
    return {"enough_fragments_to_uplink": from_enough, "packet_end_to_uplink": from_end}
