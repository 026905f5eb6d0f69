"""Publish events to ChirpStack's broker, over a connection of their own."""

import secrets
import time
from functools import partial

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import now_us
from hopweave.wire.topics import check_prefix
from hopweave_controller.outputs import chirpstack
from hopweave_controller.outputs.backlog import Backlog
from hopweave_controller.outputs.gateway_stats import INTERVAL_S, GatewayStats, StatsSchedule
from hopweave_controller.outputs.reception import Reception

# Long enough for the link to notice a silent broker, and to come back.
_PATIENCE_S = 10.0
_WINDOW = 4000


class ChirpStackSender:
    def __init__(
        self,
        broker: Broker,
        prefix: str,
        *,
        stats_interval_s: float = INTERVAL_S,
        patience_s: float = _PATIENCE_S,
    ) -> None:
        self._prefix = check_prefix(prefix)
        self._link = Link(broker, f"chirpstack-{secrets.token_hex(6)}", on_connect=self._repeat)
        self.backlog = Backlog("chirpstack", patience_s)
        self.stats = StatsSchedule(stats_interval_s)

    @property
    def room(self) -> int:
        """How many messages it can send now."""
        return _WINDOW - self._link.backlog if self._link.up.is_set() else 0

    def transmit(self, limit: int) -> int:
        limit, sent = min(limit, self.room), 0
        while sent < limit and self.backlog.lanes:
            self._publish_uplinks(*self.backlog.take(1))
            sent += 1
        due = self.stats.due(time.monotonic(), limit - sent)
        for eui in due:
            self._publish_stats(self.stats.take(eui, time.monotonic()))
        return sent + len(due)

    async def run(self) -> None:
        await self._link.run()

    async def close(self, timeout_s: float) -> None:
        await self._link.close(timeout_s)

    def _publish_uplinks(self, token: int, receptions: list[Reception]) -> None:
        for reception in receptions:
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

    def _repeat(self) -> None:
        """What the last connection left in doubt, and the states, which a broker may have lost."""
        for token, receptions in self.backlog.awaited():
            self._publish_uplinks(token, receptions)
        self.stats.repeat_states()
