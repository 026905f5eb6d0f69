"""What one controller does for the whole network: calibration, receipts and pooling headers.

It does no I/O. That is the owner of shard 0, which reads every controller's reports.
"""

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.header import without_countdown
from hopweave.pooling.calibrator import Calibrator
from hopweave.pooling.corrections import Corrections
from hopweave.v1.forwarding_pb2 import FEATURE_SOFT, Command
from hopweave.wire.forwarding import FEATURES, Headers, origins_hz
from hopweave_controller.batch import Batch
from hopweave_controller.receipts import Receipts
from hopweave_controller.roster import Roster
from hopweave_controller.soft_headers import HeaderPool
from hopweave_controller.soft_reports import SoftReport


class Coordinator:
    def __init__(
        self,
        tolerance_us: int,
        roster: Roster,
        known: Corrections,
        receipts: bytes,
        now_us: int,
        headers: HeaderPool | None = None,
    ) -> None:
        """`headers` is given where soft values are pooled."""
        self._headers, self._features = headers, FEATURES | FEATURE_SOFT * bool(headers)
        self._calibrator = Calibrator(tolerance_us, roster.traits, known)
        self._corrections = known
        self.receipts = Receipts(receipts, now_us)
        self._commands: dict[int, Command] = {}
        self._heard: list[tuple[Headers, Array, int]] = []
        """With their gateways, and when they came. They are converted together, when needed."""

    @property
    def due_us(self) -> int | None:
        times_us = (
            self._calibrator.due_us,
            self.receipts.due_us,
            self._headers.due_us if self._headers else None,
        )
        return min((time_us for time_us in times_us if time_us is not None), default=None)

    def note(self, batch: Batch, arrived_us: int, now_us: int) -> None:
        for headers, gateways in (
            (batch.headers.rows, batch.headers.gateways),
            (batch.packets.rows.headers, batch.packets.gateways),
        ):
            if len(gateways):
                self._heard.append((headers, gateways, arrived_us))
        if self._heard and self._calibrator.due_us is None:
            self._hand_over()
        if len(batch.matches):
            self._calibrator.note_matches(batch.matches)
        if self._headers:
            for report in batch.soft:
                self._headers.note(report.gateway, report.replicas, now_us)
        for greeting in batch.greetings:
            self.receipts.greet(greeting, now_us)
        self.receipts.note(batch.sequences, now_us)

    def calibrate(self, now_us: int) -> Corrections | None:
        """Returns the corrections, if they have changed."""
        if (due_us := self._calibrator.due_us) is None or due_us > now_us:
            return None
        if self._heard:
            self._hand_over()
        if (renewed := self._calibrator.update(now_us)) is None:
            return None
        self._corrections = self._calibrator.corrections
        for gateway in renewed:
            self._correct(gateway)
        return self._corrections

    def take_pooled_headers(self, now_us: int) -> list[SoftReport]:
        return self._headers.take(self._corrections, now_us) if self._headers else []

    def answer(self, now_us: int) -> None:
        for gateway, receipt, greeted in self.receipts.take_due(now_us):
            command = self._commands.setdefault(gateway, Command())
            command.MergeFrom(Command(features=self._features, receipt=receipt))
            if greeted:
                self._correct(gateway)

    def take_commands(self) -> dict[int, Command]:
        """By gateway. They may be sent once the round is stored."""
        commands, self._commands = self._commands, {}
        return commands

    def _hand_over(self) -> None:
        tables, gateways, times_us = zip(*self._heard, strict=True)
        headers, self._heard = Headers.concatenate(tables), []
        measured = without_countdown(headers.word), headers.payload_start_us, origins_hz(headers)
        arrived_us = np.repeat(times_us, list(map(len, gateways)))
        self._calibrator.note(np.concatenate(gateways), *measured, arrived_us)

    def _correct(self, gateway: int) -> None:
        if (correction := self._corrections.of(gateway)) is not None:
            self._commands.setdefault(gateway, Command()).correction.CopyFrom(correction)
