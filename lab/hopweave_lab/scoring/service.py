"""The scorer of a network that `run` did not start, such as the Compose lab."""

import asyncio
import io
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from hopweave.mqtt.broker import Broker
from hopweave.policy import HOLD_MS
from hopweave.service.lifecycle import now_us, running
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.topics import Topics
from hopweave.wire.uplinks import uplink_record
from hopweave_lab.scoring.decodability import Decodability, Tally
from hopweave_lab.scoring.summary import describe
from hopweave_lab.scoring.table import print_summary
from hopweave_lab.scoring.truth import Truth
from hopweave_lab.traffic.listener import Listener
from hopweave_sim.feed.epoch import read_epoch_us
from hopweave_sim.simulation import Simulation

_EVERY_S = 2
_IN_TRANSIT_US = 2_000_000
"""A packet is scored once it has been over for this long."""
_PATIENCE_US = 2 * HOLD_MS * 1000


class Scorer:
    """It keeps the results up to date, and ends when the scenario's packets are all accounted for.

    Started again in the same run, it goes on from the uplinks that it had written.
    """

    def __init__(
        self,
        simulation: Simulation,
        broker: Broker,
        topics: Topics,
        *,
        epoch_file: Path,
        out: Path,
        connect_timeout_s: float,
    ) -> None:
        self._simulation, self._epoch_file, self._out = simulation, epoch_file, out
        self._truth = Truth.of(simulation)
        self._uplinks: list[dict[str, Any]] = []
        self._listener = Listener(
            broker,
            topics,
            on_uplink=self._received,
            connect_timeout_s=connect_timeout_s,
            missed_s=_PATIENCE_US / 1e6 if read_epoch_us(epoch_file) else None,
        )

    def health(self) -> dict[str, bool]:
        return {"broker": self._listener.link.up.is_set()}

    async def serve(self, stop: asyncio.Event) -> None:
        self._out.mkdir(parents=True, exist_ok=True)
        self._truth.write_sent(self._out / "sent.jsonl")
        with (self._out / "uplinks.jsonl").open("a+", buffering=1) as self._file:
            self._resume()
            async with running(self._listener.run()):
                while not (stop.is_set() or await asyncio.to_thread(self._score)):
                    with suppress(TimeoutError):
                        await asyncio.wait_for(stop.wait(), _EVERY_S)
                await self._listener.link.close()
        self._score()
        print((self._out / "summary.txt").read_text(encoding="utf-8"), end="")

    def _resume(self) -> None:
        self._file.seek(0)
        for line in self._file:
            # A kill can cut the last line short. Its uplink comes again with the replay.
            with suppress(ValueError):
                self._keep(json.loads(line))
            if not line.endswith("\n"):
                self._file.write("\n")

    def _received(self, uplink: Uplink) -> None:
        record = uplink_record(uplink) | {"received_us": now_us()}
        self._file.write(json.dumps(record) + "\n")
        self._keep(record)

    def _keep(self, record: dict[str, Any]) -> None:
        self._uplinks.append({key: record[key] for key in ("id", "payload", "payload_start_us")})

    def _score(self) -> bool:
        """Write the summary, and return whether it is final."""
        truth, epoch_us = self._truth, read_epoch_us(self._epoch_file) or now_us()
        scored_us = now_us() - epoch_us - _IN_TRANSIT_US
        over, tally = truth.end_us <= scored_us, Tally()
        tally.add(Decodability(**{name: mask[over] for name, mask in truth.masks().items()}))
        since_us = epoch_us - truth.tolerance_us
        outcome = truth.match(
            (u for u in self._uplinks[:] if u["payload_start_us"] >= since_us), epoch_us
        )
        awaited = (truth.decodable & ~outcome.delivered).any()
        finished = scored_us > int(truth.end_us.max(initial=0)) + _PATIENCE_US * bool(awaited)

        summary = describe(self._simulation) | tally.summary()
        summary["packets"] |= outcome.counts() | {"delivered": int(outcome.delivered[over].sum())}
        summary["run"] = {"epoch_us": epoch_us, "finished": finished}
        table = io.StringIO()
        print_summary(summary, table)
        if not finished:
            done_s = max(scored_us, 0) / 1e6
            table.write(f" So far: {done_s:.0f} of {self._simulation.end_s:.0f} s\n")
        self._replace("summary.json", json.dumps(summary, indent=2) + "\n")
        self._replace("summary.txt", table.getvalue())
        return finished

    def _replace(self, name: str, text: str) -> None:
        draft = self._out / f".{name}"
        draft.write_text(text, encoding="utf-8")
        draft.replace(self._out / name)
