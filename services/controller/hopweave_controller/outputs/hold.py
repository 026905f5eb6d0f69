"""Keep a packet that was decoded early until it has ended.

A server counts the device's receive windows from the end, and some take its arrival for that time.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from hopweave.phy.header import payload_durations_us
from hopweave.service.drops import drop
from hopweave.v1.uplink_pb2 import Uplink
from hopweave_controller.outputs.contributors import receptions
from hopweave_controller.outputs.reception import Reception


class Hold:
    def __init__(self) -> None:
        self._packets: list[tuple[float, int, list[Reception]]] = []
        self._batches: list[tuple[float, int, Callable[[], None]]] = []
        self._serials = itertools.count()
        self._count = 0

    def __len__(self) -> int:
        """In receptions."""
        return self._count

    @property
    def next_s(self) -> float:
        """When there will next be something to take, or to report as taken."""
        return min(
            (heap[0][0] for heap in (self._packets, self._batches) if heap), default=math.inf
        )

    def add(
        self, uplinks: Sequence[Uplink], clock_us: int, now_s: float, taken: Callable[[], None]
    ) -> None:
        """`clock_us` is UTC, and `now_s` the same moment by a steady clock.

        `taken` is called once the last of these uplinks has been taken.
        """
        last_s = now_s
        words = np.array([uplink.transmission.word for uplink in uplinks], np.uint32)
        durations_us = payload_durations_us(words).tolist()
        for heard, duration_us in zip(receptions(uplinks), durations_us, strict=True):
            if not heard:
                drop("output_no_data_rate")
                continue
            # A decoded payload has begun, whatever a gateway's clock says.
            left_us = min(max(one.end_us for one in heard) - clock_us, duration_us)
            end_s = now_s + left_us / 1e6
            heapq.heappush(self._packets, (end_s, next(self._serials), heard))
            self._count += len(heard)
            last_s = max(last_s, end_s)
        heapq.heappush(self._batches, (last_s, next(self._serials), taken))

    def take_ended(self, now_s: float) -> list[Reception]:
        """In the order of their ends. Those of one packet stay together, to be merged again."""
        ended: list[Reception] = []
        while self._packets and self._packets[0][0] <= now_s:
            ended += heapq.heappop(self._packets)[-1]
        self._count -= len(ended)
        while self._batches and self._batches[0][0] <= now_s:
            heapq.heappop(self._batches)[-1]()
        return ended
