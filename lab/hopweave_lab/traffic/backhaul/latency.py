"""How long orders and uplinks took. Times on the air are true times, where those are known."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hopweave.phy.frame import FRAGMENT_US, HEADER_US
from hopweave.phy.header import Header, fragment_thresholds, with_countdown
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.forwarding import Headers
from hopweave.wire.uplinks import FIRST_HEADER_COPY
from hopweave_lab.traffic.backhaul.transcript import Crossings
from hopweave_lab.traffic.backhaul.true_times import TrueTimes
from hopweave_lab.traffic.backhaul.waste import OrderedPackets

_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "max": 100}


def percentiles_ms(delays_us: Sequence[int]) -> dict[str, float | None]:
    """Each is a delay that occurred, and at least that share were no longer. None without any."""
    if not delays_us:
        return dict.fromkeys(_PERCENTILES)
    values_us = np.percentile(delays_us, list(_PERCENTILES.values()), method="inverted_cdf")
    return dict(zip(_PERCENTILES, (values_us / 1000).round(1).tolist(), strict=True))


def order_delays_us(
    packets: OrderedPackets,
    headers: Crossings[Headers],
    uplinks: Sequence[Uplink],
    truth: TrueTimes | None,
    tolerance_us: int,
) -> dict[str, list[int]]:
    """Until each packet's first order reached a gateway, from the first report of its header."""
    rows, orders = headers.rows, packets.orders
    starts_us = rows.payload_start_us
    if truth:
        starts_us = truth.from_radio_us(headers.gateway, starts_us)
    heard_us = starts_us - Header.of(rows.word).countdown * HEADER_US
    reports: defaultdict[tuple[int, int], list[list[int]]] = defaultdict(list)
    columns = rows.channel_hz, with_countdown(rows.word, 0), starts_us, heard_us, headers.time_us
    for channel_hz, word, *times_us in zip(*(c.tolist() for c in columns), strict=True):
        reports[channel_hz, word].append(times_us)

    from_air, from_report = [], []
    names = zip(orders.channel_hz.tolist(), orders.word.tolist(), strict=True)
    for name, true_us, at_us in zip(
        names, _true_starts_us(packets, uplinks, truth), packets.ordered_us.tolist(), strict=True
    ):
        for start_us, replica_end_us, sent_us in reports[name]:
            if abs(start_us - true_us) <= tolerance_us and sent_us <= at_us:
                from_air.append(at_us - replica_end_us)
                from_report.append(at_us - sent_us)
                break
    return {"header_to_order": from_air, "header_report_to_order": from_report}


def _true_starts_us(
    packets: OrderedPackets, uplinks: Sequence[Uplink], truth: TrueTimes | None
) -> list[int]:
    """A packet's uplink tells which it was. One without is taken to be as far off as most are."""
    errors_us = _errors_us(uplinks, truth)
    usual_us = int(np.median([error for error in errors_us if error is not None] or [0]))
    starts_us: list[int] = (packets.orders.payload_start_us - usual_us).tolist()
    for row, place in enumerate(packets.first_uplinks(uplinks) if truth else ()):
        if place is not None and (error_us := errors_us[place]) is not None:
            starts_us[row] = uplinks[place].transmission.payload_start_us - error_us
    return starts_us


def _errors_us(uplinks: Sequence[Uplink], truth: TrueTimes | None) -> list[int | None]:
    """How far each uplink's times are ahead of the true ones. None for a wrong uplink."""
    if truth is None:
        return [0] * len(uplinks)
    return [
        None if packet < 0 else uplink.transmission.end_us - int(truth.end_us[packet])
        for uplink, packet in zip(uplinks, truth.packet_of_uplink.tolist(), strict=True)
    ]


def uplink_delays_us(
    uplinks: Sequence[Uplink], received_us: Sequence[int], truth: TrueTimes | None
) -> dict[str, list[int]]:
    """Until each packet's first uplink reached the application."""
    seen, from_enough, from_end = set(), [], []
    words = np.array([uplink.transmission.word for uplink in uplinks], np.uint32)
    thresholds, errors_us = fragment_thresholds(words).tolist(), _errors_us(uplinks, truth)
    packets = truth.packet_of_uplink.tolist() if truth else [uplink.id for uplink in uplinks]
    for uplink, packet, true_us, error_us, threshold in zip(
        uplinks, packets, received_us, errors_us, thresholds, strict=True
    ):
        if packet in seen or error_us is None:
            continue
        seen.add(packet)
        sent, copies, arrived_us = uplink.transmission, uplink.copies, true_us + error_us
        from_end.append(arrived_us - sent.end_us)
        marked = zip(copies.fragment, copies.foreign, strict=False)
        numbers = sorted({n for n, foreign in marked if n < FIRST_HEADER_COPY and not foreign})
        if 0 < threshold <= len(numbers):
            enough_us = sent.payload_start_us + (numbers[threshold - 1] + 1) * FRAGMENT_US
            from_enough.append(arrived_us - min(enough_us, sent.end_us))
    return {"enough_fragments_to_uplink": from_enough, "packet_end_to_uplink": from_end}
