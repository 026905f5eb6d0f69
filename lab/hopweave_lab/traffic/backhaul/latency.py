"""How long orders and uplinks took. Times on the air are by the gateways' clocks."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import FRAGMENT_US, HEADER_US
from hopweave.phy.header import Header, fragment_thresholds, with_countdown
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.forwarding import Headers, Orders
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_lab.traffic.backhaul.transcript import Crossings
from hopweave_lab.traffic.backhaul.waste import OrderedPackets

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
    rows, reports = headers.rows, defaultdict(list)
    heard_us = rows.payload_start_us - Header.of(rows.word).countdown * HEADER_US
    times = _tuples(rows.payload_start_us, heard_us, headers.time_us)
    for fields, report in zip(_fields(rows), times, strict=True):
        reports[fields].append(report)

    from_air, from_report = [], []
    times = _tuples(packets.orders.payload_start_us, packets.ordered_us)
    for fields, (start_us, ordered_us) in zip(_fields(packets.orders), times, strict=True):
        for reported_start_us, replica_end_us, sent_us in reports.get(fields, ()):
            if abs(reported_start_us - start_us) <= tolerance_us:
                from_air.append(ordered_us - replica_end_us)
                from_report.append(ordered_us - sent_us)
                break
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


def _fields(rows: Headers | Orders) -> Iterator[tuple[int, ...]]:
    """A packet's identity, but for its time."""
    return _tuples(rows.channel_hz, with_countdown(rows.word, 0), rows.grid_offset)


def _tuples(*columns: Array) -> Iterator[tuple[int, ...]]:
    return zip(*(column.tolist() for column in columns), strict=True)
