"""The middle of a run, which alone may be multiplied into a month."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hopweave.arrays import Array
from hopweave_lab.harness.tcp_counts import SAMPLE_S, Segments

MONTH_S = 30 * 86_400
WARM_UP = 0.25
"""The share of a run that is left to connecting, greeting and the first calibration."""


@dataclass
class Steady:
    """What crossed from the end of the warm-up until the last packet could begin."""

    epoch_us: int
    duration_s: float
    bytes: int = 0
    estimated_ip_bytes: int = 0

    def holds(self, time_us: Any) -> Any:
        """Of one Unix time, or of an array."""
        at_s = (time_us - self.epoch_us) / 1e6
        return (at_s >= WARM_UP * self.duration_s) & (at_s < self.duration_s)

    def add(self, time_us: int, size: int, estimated_ip_bytes: int) -> None:
        if self.holds(time_us):
            self.bytes += size
            self.estimated_ip_bytes += estimated_ip_bytes

    def ip_bytes(self, counted: Sequence[Segments]) -> int:
        return self._within(counted) if counted else self.estimated_ip_bytes

    def summary(
        self, ip_bytes: int, *, gateways: int, end_us: Array, delivered: Array
    ) -> dict[str, Any]:
        """`end_us` and `delivered` have a row for each packet. It counts if it ended within."""
        ended, length_s = self.holds(end_us), (1 - WARM_UP) * self.duration_s
        sent, arrived = int(ended.sum()), int(delivered[ended].sum())
        monthly = MONTH_S / length_s / gateways
        return {
            "from_s": round(WARM_UP * self.duration_s, 3),
            "until_s": self.duration_s,
            "sent": sent,
            "delivered": arrived,
            "bytes": self.bytes,
            "ip_bytes": ip_bytes,
            "packets_per_s_per_gateway": round(sent / length_s / gateways, 5),
            "delivered_per_gateway_month": round(arrived * monthly),
            "megabytes_per_gateway_month": round(ip_bytes * monthly / 1e6, 2),
        }

    def _within(self, counted: Iterable[Segments]) -> int:
        # On average, a segment crossed half an interval before it was counted.
        lag_us = SAMPLE_S / 2 * 1e6
        within = (record for record in counted if self.holds(record.time_us - lag_us))
        return sum(record.up.ip_bytes + record.down.ip_bytes for record in within)
