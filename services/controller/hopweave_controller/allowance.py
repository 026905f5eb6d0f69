"""The limits on one gateway. Each header can cost the whole network an order."""

from collections import Counter

import numpy as np

from hopweave.arrays import Array
from hopweave.policy import SHORT_LOOKBACK_MS

# A gateway at the limit must still be able to resync.
_SAVED_US = SHORT_LOOKBACK_MS * 1000
_FRAGMENTS_PER_HEADER = 64
_ASKS_PER_S = 1


class Allowance:
    """A token bucket for each gateway, held as the time at which it will be full again."""

    def __init__(self, per_s: float) -> None:
        self._cost_us = 1e6 / per_s
        self._full_at_us: dict[int, float] = {}
        self._swept_us = 0

    def grant(self, gateway: int, count: int, now_us: int) -> int:
        """How many of so many items are within the limit."""
        if now_us > self._swept_us + _SAVED_US:
            self._full_at_us = {g: t for g, t in self._full_at_us.items() if t > now_us}
            self._swept_us = now_us
        full_at_us = max(self._full_at_us.get(gateway, 0), now_us)
        granted = min(count, max(int((now_us + _SAVED_US - full_at_us) / self._cost_us), 0))
        self._full_at_us[gateway] = full_at_us + granted * self._cost_us
        return granted

    def exceeded(self, gateways: Array, counts: Counter[int], now_us: int) -> Array | None:
        """Given the sender of each item, and their counts, mark any that are over the limit."""
        over = None
        for gateway, count in counts.items():
            if (granted := self.grant(gateway, count, now_us)) < count:
                over = np.zeros(len(gateways), bool) if over is None else over
                over[np.flatnonzero(gateways == gateway)[granted:]] = True
        return over


class Allowances:
    def __init__(self, headers_per_s: float) -> None:
        self.headers = Allowance(headers_per_s)
        self.fragments = Allowance(_FRAGMENTS_PER_HEADER * headers_per_s)
        self.replicas = Allowance(headers_per_s)
        self.asks = Allowance(_ASKS_PER_S)
        """For the open orders."""
