"""Publish events to ChirpStack's broker, over a connection of their own."""

import math
import secrets
import time
from collections.abc import Callable
from functools import partial
from itertools import islice

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import now_us
from hopweave.wire.topics import check_prefix
from hopweave_controller.outputs import chirpstack
from hopweave_controller.outputs.backlog import CATCH_UP_SPEED, Backlog
from hopweave_controller.outputs.gateway_stats import INTERVAL_S, GatewayStats, StatsSchedule
from hopweave_controller.outputs.reception import Reception

# A broker that is back takes events that nobody is there to get. ChirpStack retries each second.
_GRACE_S = 3.0
_WINDOW = 4000


class ChirpStackSender:
    def __init__(
        self,
        broker: Broker,
        prefix: str,
        *,
        stats_interval_s: float = INTERVAL_S,
        catch_up_speed: float = CATCH_UP_SPEED,
        grace_s: float = _GRACE_S,
    ) -> None:
        self._prefix = check_prefix(prefix)
        self._link = Link(broker, f"chirpstack-{secrets.token_hex(6)}", on_connect=self._connected)
        self._grace_s, self._resume_s = grace_s, 0.0
        self._wake: Callable[[], None] = lambda: None
        self.backlog = Backlog("chirpstack", catch_up_speed=catch_up_speed)
        self.stats = StatsSchedule(stats_interval_s)

    @property
    def room(self) -> int:
        """How many more messages may be on their way to the broker."""
        return _WINDOW - self._link.backlog if self._link.up.is_set() else 0

    @property
    def next_s(self) -> float:
        if not self._link.up.is_set():
            return math.inf
        return max(self._resume_s, 0 if self.backlog.lanes else self.stats.next_s)

    def transmit(self, now_s: float, limit: int) -> int:
        limit = min(limit, self.room)
        if limit <= 0 or now_s < self._resume_s:
            return 0
        ready = list(islice(self.backlog.ready(), limit)) if self.backlog.ready_lanes(now_s) else []
        for reception in ready:
            self._publish_uplink(reception, self.backlog.take(1, now_s))
        due = self.stats.due(now_s, limit - len(ready))
        for eui in due:
            self._publish_stats(self.stats.take(eui, now_s))
        return len(ready) + len(due)

    async def run(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        await self._link.run()

    async def close(self, timeout_s: float) -> None:
        await self._link.close(timeout_s)

    def _publish_uplink(self, reception: Reception, token: int) -> None:
        self._link.publish(
            chirpstack.event_topic(self._prefix, reception.gateway_eui),
            chirpstack.uplink_event(reception),
            confirmed=partial(self._confirmed, token),
        )

    def _publish_stats(self, stats: GatewayStats) -> None:
        eui = stats.gateway_eui
        if stats.shows_life:
            topic = chirpstack.event_topic(self._prefix, eui, "stats")
            self._link.publish(topic, chirpstack.stats_event(stats, now_us()))
        if stats.changed and stats.online is not None:
            state = chirpstack.conn_state(eui, online=stats.online)
            self._link.publish(chirpstack.state_topic(self._prefix, eui), state, retain=True)

    def _confirmed(self, token: int) -> None:
        self.backlog.acknowledge(token)

    def _connected(self) -> None:
        """Repeat what the last connection left in doubt, and the states, which may be lost."""
        missed = self._link.connections > 1 or len(self.backlog)
        self._resume_s = time.monotonic() + (self._grace_s if missed else 0)
        self.backlog.recall(math.inf)
        self.backlog.rewind(self._resume_s)
        self.stats.repeat_states()
        self._wake()
