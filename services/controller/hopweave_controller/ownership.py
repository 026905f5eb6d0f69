"""The shards that a controller owns: rebuilt from Redis's logs, and then worked on in memory."""

from collections.abc import AsyncIterator
from operator import attrgetter

from hopweave.policy import Policy
from hopweave.pooling.corrections import Corrections
from hopweave_controller.batch import Batch
from hopweave_controller.calibration_status import show_calibration
from hopweave_controller.coordinator import Coordinator
from hopweave_controller.dispatch import Dispatcher
from hopweave_controller.index import PacketIndex
from hopweave_controller.packet import DELIVERED, MERGED, Packet
from hopweave_controller.pipeline import Outcome, Pipeline
from hopweave_controller.roster import Roster
from hopweave_controller.soft_headers import HeaderPool
from hopweave_controller.storage.partition import Needs
from hopweave_controller.storage.store import ALL_SHARDS, Store, shard_mask
from hopweave_controller.timing import MEMORY_MS, Timing

_MARGIN_MS = 3000
_SAVE_EVERY_US = 1_000_000


class Loading:
    """It reads a page at a time, so that the controller can keep its lease and store reports."""

    def __init__(self, store: Store, shards: int) -> None:
        self.shards = shards
        self._pages: AsyncIterator[list[Packet]] = store.stored_packets(shards)
        self._packets: dict[int, Packet] = {}

    async def step(self) -> bool:
        """Returns whether there is more."""
        page = await anext(self._pages, None)
        for packet in page or ():
            known = self._packets.get(packet.number)
            if not known or known.state < DELIVERED or packet.state >= DELIVERED:
                self._packets[packet.number] = packet
        return page is not None

    def index(self, tolerance_us: int) -> PacketIndex:
        index = PacketIndex(tolerance_us)
        for packet in sorted(self._packets.values(), key=attrgetter("opened_ms")):
            index.add(packet)
            if packet.state == DELIVERED:
                index.note_payload(packet)
            elif packet.state == MERGED and not packet.digest:
                index.unplace(packet)
        return index


class Ownership:
    def __init__(
        self, store: Store, shards: int, pipeline: Pipeline, coordinator: Coordinator | None
    ) -> None:
        self._store, self.shards, self._mask = store, shards, shard_mask(shards)
        self.pipeline, self.coordinator = pipeline, coordinator
        self.calibration = b""
        """One that this controller has made, and has yet to publish."""
        self._saved_us = 0

    @classmethod
    async def take_up(
        cls,
        store: Store,
        loaded: Loading,
        dispatcher: Dispatcher,
        roster: Roster,
        timing: Timing,
        now_us: int,
        soft: Policy | None = None,
    ) -> "Ownership":
        """`soft` is the policy, where soft values are pooled."""
        known = Corrections.parse(await store.stored("calibration"))
        receipts, forgotten_ms = await store.stored("receipts"), await store.forgotten_ms()
        pipeline = Pipeline(
            loaded.index(timing.tolerance_us), dispatcher, roster, timing, known, soft=bool(soft)
        )
        pipeline.index.forgotten_ms = forgotten_ms
        pipeline.inherit(now_us)
        show_calibration(Corrections.empty(), known)
        coordinator = None
        if loaded.shards & 1:
            pool = (
                HeaderPool(timing.tolerance_us, roster, patient=soft is Policy.LEAN)
                if soft
                else None
            )
            coordinator = Coordinator(timing.tolerance_us, roster, known, receipts, now_us, pool)
        store.read_from_the_start(everything=coordinator is not None)
        return cls(store, loaded.shards, pipeline, coordinator)

    def needs(self, now_ms: int) -> Needs:
        oldest = next(iter(self.pipeline.open), None)
        open_ms, read_ms = oldest.opened_ms if oldest else now_ms, self._store.read_until_ms
        reports_ms = min(open_ms, now_ms if read_ms is None else read_ms) - _MARGIN_MS
        packets_ms = max(self.pipeline.index.forgotten_ms, min(now_ms - MEMORY_MS, open_ms))
        return Needs(max(reports_ms, 0), max(packets_ms, 0), len(self.pipeline.open))

    def process(self, reports: list[tuple[int, Batch]], now_us: int) -> None:
        """Each batch comes with when it arrived."""
        if self.coordinator:
            for arrived_us, batch in reports:
                self.coordinator.note(batch, arrived_us, now_us)
        batch = Batch.concatenate([batch for _, batch in reports])
        self.pipeline.process(
            batch if self.shards == ALL_SHARDS else batch.of_shards(self._mask), now_us
        )

    def coordinate(self, now_us: int, *, idle: bool) -> None:
        """Nothing is asked for again until the controller is `idle`: done with what has come."""
        if (coordinator := self.coordinator) is None:
            return
        if (corrections := coordinator.calibrate(now_us)) is not None:
            self.calibration = corrections.serialise()
            self._store.set_calibration(self.calibration)
            self.correct(corrections, now_us)
        if idle:
            coordinator.answer(now_us)
        if coordinator.receipts.changed and now_us >= self._saved_us + _SAVE_EVERY_US:
            self._saved_us = now_us
            self._store.set_receipts(coordinator.receipts.save())

    def correct(self, corrections: Corrections, now_us: int) -> None:
        show_calibration(self.pipeline.corrections, corrections)
        self.pipeline.correct(corrections, now_us)

    def store_outcome(self) -> Outcome:
        outcome = self.pipeline.take_outcome()
        if outcome.changed:
            self._store.add_packets(outcome.changed)
            self._store.add_uplinks(outcome.uplinks)
        return outcome

    def store_everything(self) -> None:
        """For a Redis that has lost its data."""
        self._store.add_packets(self.pipeline.index)
        self._store.set_calibration(self.pipeline.corrections.serialise())
