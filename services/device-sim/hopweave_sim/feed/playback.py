"""Which frame each gateway is due. It does no I/O and reads no clock.

Each gateway has a place in the segments, which are kept for a while after their time. So a gateway
that is slow, late or back from an outage catches up from the same memory, and no queue grows.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import Counter

from hopweave.service.drops import drop
from hopweave.wire.feed import bursts_frame
from hopweave_sim.feed.segments import TICK_US, Segment

HEARTBEAT_TICKS = 250_000 // TICK_US
_FRAME_ROWS = 10_000

_bursts_sent = Counter("hopweave_sim_bursts_sent", "Bursts sent to gateways.")


@dataclass(slots=True)
class _Place:
    tick: int
    """Every burst that ended by this tick has been sent or shed."""
    frame_due_tick: int = 0
    clock_us: int = 0


class Playback:
    def __init__(self, gateway_count: int, *, from_tick: int, keep_ticks: int) -> None:
        self._places = [_Place(from_tick) for _ in range(gateway_count)]
        self._keep_ticks = keep_ticks
        self._segments: deque[Segment] = deque()

    @property
    def loaded_tick(self) -> int:
        """How far the segments go."""
        return self._segments[-1].until_tick if self._segments else 0

    def load(self, segment: Segment) -> None:
        self._segments.append(segment)

    def clock_us(self, gateway: int) -> int:
        """How far a gateway has been served, by its own clock. It is zero at first."""
        return self._places[gateway].clock_us

    def rewind(self, gateway: int) -> None:
        """Start a gateway that has just attached at the oldest burst kept."""
        self._places[gateway] = _Place(self._segments[0].from_tick)

    def frames(self, gateway: int, now_tick: int, epoch_us: int) -> Iterator[bytes]:
        """What brings a gateway up to date. The caller may stop after any frame."""
        place = self._places[gateway]
        for segment in self._segments:
            if segment.from_tick >= now_tick:
                return
            while place.tick < (tick := min(now_tick, segment.until_tick)):
                rows = segment.rows(gateway, place.tick, tick)
                if rows.stop - rows.start > _FRAME_ROWS:
                    fitting = bisect_right(segment.marks[gateway], rows.start + _FRAME_ROWS) - 1
                    tick = max(segment.from_tick + fitting, place.tick + 1)
                    rows = segment.rows(gateway, place.tick, tick)
                replicas = segment.replicas_of(gateway, place.tick, tick, epoch_us)
                place.tick = tick
                place.clock_us = clock_us = epoch_us + segment.clock_us(gateway, tick)
                if rows.stop > rows.start or replicas:
                    # The next frame moves the watermark past these bursts without delay.
                    place.frame_due_tick = tick + 1
                    bursts = segment.bursts[rows]
                    bursts.start_us = bursts.start_us + epoch_us
                    _bursts_sent.inc(len(bursts))
                    yield bursts_frame(bursts, clock_us, replicas)
                elif tick >= place.frame_due_tick:
                    place.frame_due_tick = tick + HEARTBEAT_TICKS
                    yield bursts_frame(None, clock_us)

    def expire(self, now_tick: int) -> int:
        """Let go of old segments, and return how many bursts in them were never sent."""
        shed = 0
        # If the segments come late, the gateways are not to blame for being behind.
        oldest_tick = min(now_tick, self.loaded_tick) - self._keep_ticks
        while len(self._segments) > 1 and self._segments[0].until_tick <= oldest_tick:
            segment = self._segments.popleft()
            for gateway, place in enumerate(self._places):
                if place.tick < segment.until_tick:
                    rows = segment.rows(gateway, place.tick, segment.until_tick)
                    shed += rows.stop - rows.start
                    place.tick = segment.until_tick
        drop("burst_not_collected", shed, "a gateway is absent or too slow")
        return shed
