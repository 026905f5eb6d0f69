"""One controller, round by round: read reports, work on them, store the outcome, then publish it.

It is given a link, a store and a clock, and never waits for anything but the store.
"""

import logging
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass

from prometheus_client import Gauge

from hopweave.policy import HEADERS_PER_S, WINDOW_MS, Policy
from hopweave.pooling.corrections import Corrections
from hopweave.service.drops import drop
from hopweave.v1.uplink_pb2 import Replay
from hopweave.wire.forwarding import RESYNC
from hopweave.wire.table import MalformedError, parse
from hopweave.wire.topics import Topics
from hopweave_controller.allowance import Allowances
from hopweave_controller.batch import Batch
from hopweave_controller.dispatch import Dispatcher
from hopweave_controller.inbox import Inbox
from hopweave_controller.intake import read_reports
from hopweave_controller.ownership import Loading, Ownership
from hopweave_controller.publisher import Output, Publisher, Publishing
from hopweave_controller.roster import Roster
from hopweave_controller.storage.migration import migrate
from hopweave_controller.storage.partition import Chores, Needs, Standing
from hopweave_controller.storage.store import News, Store
from hopweave_controller.timing import Timing

_CHORES_US, _JOINING_US = 500_000, 50_000
_POLL_US, _CLUSTER_POLL_US = 25_000, 80_000
_CLOCK_STEP_US = 5_000_000
# Under a replay, the broker is given no more until it has taken all but so many messages.
_REPLAY_BACKLOG = 20

_log = logging.getLogger(__name__)
_open = Gauge("hopweave_controller_open_packets", "Open packets, of all controllers.")
_shards = Gauge("hopweave_controller_shards", "The shards that this controller owns, of 16.")
_unconfirmed = Gauge(
    "hopweave_controller_unconfirmed_batches",
    "Batches of uplinks, of all controllers, on their way.",
)


@dataclass(frozen=True, kw_only=True)
class Forwarding:
    topics: Topics
    timing: Timing
    policy: Policy = Policy.BROADCAST
    window_ms: int = WINDOW_MS
    headers_per_s: float = HEADERS_PER_S
    soft: bool = True

    @property
    def pools_soft(self) -> bool:
        return self.soft and self.policy is not Policy.LITERAL


class Controller:
    def __init__(
        self,
        settings: Forwarding,
        link: Publishing,
        steady_us: Callable[[], int],
        outputs: Sequence[Output] = (),
    ) -> None:
        self._settings, self._topics, self._link = settings, settings.topics, link
        self._steady_us, self._outputs = steady_us, outputs
        self.inbox, self.roster = Inbox(), Roster()
        self.publisher = Publisher(link, self._topics, outputs)
        self._limits = Allowances(settings.headers_per_s)
        self._dispatcher = Dispatcher(
            settings.policy, settings.window_ms, self._topics, self.roster
        )
        self._store: Store | None = None
        self._loading: Loading | None = None
        self._owned: Ownership | None = None
        self._fetched: list[tuple[int, Batch]] = []
        self._losses: list[bytes] = []
        self._replay_ms: int | None = None
        self._replaying: AsyncIterator[list[bytes]] | None = None
        self._clock_offset_us = self._chores_us = self._poll_us = 0
        self._migrated = self._interrupted = False

    def now_us(self) -> int:
        """Redis's clock, so that no controller's own matters to another."""
        return self._steady_us() + self._clock_offset_us

    @property
    def has_joined(self) -> bool:
        return self._migrated

    @property
    def is_working(self) -> bool:
        """Whether it has taken up its share of the shards."""
        store = self._store
        return bool(
            store and store.others is not None and not self.is_behind and store.held == store.share
        )

    @property
    def is_behind(self) -> bool:
        """Whether the next round should follow at once."""
        store = self._store
        return store is None or not store.caught_up or bool(store.held and not self._owned)

    @property
    def open_packets(self) -> int:
        """In this controller's shards."""
        return len(self._owned.pipeline.open) if self._owned else 0

    @property
    def waiting(self) -> int:
        """Messages and reports that it has yet to deal with, or is asking for."""
        coordinator = self._owned.coordinator if self._owned else None
        unread = len(self.inbox) + len(self._fetched) + (not self.is_working)
        unread += self._dispatcher.due_us is not None
        unread += self._owned.pipeline.soft.waiting if self._owned else 0
        return unread + (coordinator.receipts.missing if coordinator else 0)

    @property
    def due_us(self) -> int:
        """When a round is next needed if no message comes, by `now_us`."""
        if len(self.inbox) or self._fetched or self._replaying or self._replay_ms is not None:
            return 0
        owned, times_us = self._owned, [self._chores_us, self._dispatcher.due_us]
        if self._store and self._store.others:
            times_us.append(self._poll_us)
        if owned and self._link.up.is_set():
            times_us += (
                owned.pipeline.due_us,
                owned.coordinator.due_us if owned.coordinator else None,
            )
        return min(time_us for time_us in times_us if time_us is not None)

    def use(self, store: Store) -> None:
        """Call it at the start, and after each outage of Redis."""
        if store is not self._store:
            self._store, self._owned, self._migrated = store, None, False
        self._loading, self._interrupted = None, True
        if self._replaying:
            self._replaying, self._replay_ms = None, 2**32

    def connected(self) -> None:
        """Whatever was on its way to or from the broker may have been lost."""
        self._link.publish(self._topics.orders, RESYNC)
        self.publisher.reconnected()
        self._interrupted = True

    def receive(self, topic: str, message: bytes) -> None:
        gateway, leaf = self._topics.gateway_of(topic) or (0, None)
        if leaf == "up":
            self.inbox.add(gateway, message, self.now_us())
        elif leaf == "status":
            self._note_status(gateway, message)
        elif topic != self._topics.replay:
            drop("unknown_topic", detail=repr(topic[:80]))
        else:
            try:
                self._replay_ms = max(parse(Replay, message).last_ms, self._replay_ms or 0)
            except MalformedError as error:
                drop("malformed_message", detail=str(error))

    async def round(self) -> None:
        """Raises what Redis's client does. The next round then takes up where this one stopped."""
        store, now_us = self._store, self.now_us()
        assert store is not None
        chores = Chores.USUAL if now_us >= self._chores_us else Chores.NONE
        if not store.unfinished:
            if store.others is not None and not self._migrated:
                for batch in await migrate(store, now_us // 1000):
                    self.publisher.deliver(batch)
                self._migrated = True
            if self._migrated:
                await self._load(store)
                self._work(store, now_us)
        poll = bool(store.others) and now_us >= self._poll_us
        needs = self._owned.needs(now_us // 1000) if self._owned else Needs()
        self._take(store, await store.flush(chores, needs, poll=poll), now_us)
        now_us = self.now_us()
        if poll:
            self._poll_us = now_us + (_CLUSTER_POLL_US if store.is_partitioned else _POLL_US)
        if chores:
            self._did_chores(store, now_us)
        _unconfirmed.set(store.unconfirmed)
        self._publish(now_us)
        await self._replay(store)

    async def leave(self) -> None:
        """Send what is waiting, and hand the shards over at once."""
        self._publish(None)
        if self._store and not self._store.unfinished:
            self._store.add_confirmations(self.publisher.confirmed)
            await self._store.flush(Chores.LEAVE, Needs(), poll=False)

    def _note_status(self, gateway: int, message: bytes) -> None:
        if (status := self.roster.note(gateway, message)) is None:
            return
        for output in self._outputs:
            output.note_status(gateway, status)
        if not status.online and self._owned and self._owned.coordinator:
            self._owned.coordinator.receipts.forget_gaps(gateway)

    async def _load(self, store: Store) -> None:
        if self._owned or not store.held or store.has_news:
            return
        self._loading = loading = self._loading or Loading(store, store.held)
        if not await loading.step():
            parts = self._dispatcher, self.roster, self._settings.timing
            soft = self._settings.policy if self._settings.pools_soft else None
            self._owned = await Ownership.take_up(store, loading, *parts, self.now_us(), soft)
            self._loading, self._interrupted = None, False

    def _work(self, store: Store, now_us: int) -> None:
        owned, batch = self._owned, read_reports(self.inbox.take(), self._limits, now_us)
        store.add_confirmations(self.publisher.confirmed)
        self.publisher.confirmed = []
        if owned:
            batch.matches = owned.pipeline.take_matches()
            batch.soft += owned.coordinator.take_pooled_headers(now_us) if owned.coordinator else []
        if batch:
            store.add_reports(batch)
            self._fetched.append((now_us, batch))
        reports, self._fetched = self._fetched, []
        if owned is None:
            return
        if self._interrupted and self._link.up.is_set():
            self._interrupted = False
            owned.pipeline.resume(now_us)
        if reports:
            owned.process(reports, now_us)
        # Without the broker, or before the log is read, silence says nothing about a packet.
        if store.caught_up and self._link.up.is_set():
            owned.pipeline.tick(self.inbox.oldest_us or now_us, now_us)
            owned.coordinate(now_us, idle=not len(self.inbox))
        self._losses += owned.store_outcome().losses

    def _take(self, store: Store, news: News, asked_us: int) -> None:
        for batch in news.batches:
            self.publisher.deliver(batch)
        if not news.standings:
            return
        stepped = self._set_clock(news.now_ms * 1000, asked_us)
        owned, in_use = self._owned, self._owned or self._loading
        if Standing.LOST in news.standings:
            _log.warning("Redis has lost data: storing what is in memory again")
            if owned and Standing.FENCED not in news.standings and owned.shards == store.held:
                owned.store_everything()
        if news.restarted or Standing.LOST in news.standings:
            self._link.publish(self._topics.orders, RESYNC)
        if (
            news.standings != {Standing.INTACT}
            or stepped
            or (in_use and in_use.shards != store.held)
        ):
            self._start_over(store, fenced=Standing.FENCED in news.standings)
        elif owned:
            self._fetched += [(time_ms * 1000, batch) for time_ms, batch in news.reports]
            if news.calibration and not owned.coordinator:
                owned.correct(Corrections.parse(news.calibration), self.now_us())

    def _set_clock(self, redis_us: int, asked_us: int) -> bool:
        """Returns whether it stepped. Otherwise it only creeps, since answers take time to come."""
        error_us = redis_us - self.now_us()
        stepped = error_us > _CLOCK_STEP_US or redis_us < asked_us - _CLOCK_STEP_US
        self._clock_offset_us += error_us if stepped or not self._migrated else max(error_us, -1000)
        return stepped

    def _start_over(self, store: Store, *, fenced: bool) -> None:
        if fenced:
            _log.warning("this controller was too slow to keep its shards, and takes them up again")
            self._dispatcher.clear()
            self._losses = []
        self._owned = self._loading = None
        self._fetched, self._chores_us, self._poll_us = [], 0, 0
        store.stop_reading()

    def _did_chores(self, store: Store, now_us: int) -> None:
        self._chores_us = now_us + (_CHORES_US if store.held == store.share else _JOINING_US)
        self.publisher.retry()
        _open.set(store.open_elsewhere + self.open_packets)
        _shards.set(store.held.bit_count())

    def _publish(self, now_us: int | None) -> None:
        link, topics, owned = self._link, self._topics, self._owned
        if owned and owned.coordinator:
            for gateway, command in owned.coordinator.take_commands().items():
                link.publish(topics.down(gateway), command.SerializeToString())
            if owned.calibration:
                link.publish(topics.calibration, owned.calibration, retain=True)
                owned.calibration = b""
        for topic, message in self._dispatcher.take_due(now_us, link.max_payload_bytes):
            link.publish(topic, message)
        if owned:
            for gateway, message in owned.pipeline.soft.take_commands(link.max_payload_bytes):
                link.publish(topics.down(gateway), message)
        if self._losses:
            self.publisher.report_losses(b"".join(self._losses))
            self._losses = []
        if self.inbox.shed and not len(self.inbox):
            while self.inbox.shed:
                link.publish(topics.down(self.inbox.shed.pop()), RESYNC)

    async def _replay(self, store: Store) -> None:
        if self._replaying is None and self._replay_ms is not None:
            since_ms, self._replay_ms = self.now_us() // 1000 - self._replay_ms, None
            self._replaying = store.stored_uplinks(since_ms)
        while self._replaying and self._link.backlog < _REPLAY_BACKLOG:
            if (page := await anext(self._replaying, None)) is None:
                self._replaying = None
                self.publisher.end_replay()
            else:
                self.publisher.replay(page)
                return
