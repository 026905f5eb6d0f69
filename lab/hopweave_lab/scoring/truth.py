"""The record of what was sent. Only the scorer sees it: no service does."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.header import Header
from hopweave_lab.scoring.decodability import Decodability, Tally, judge
from hopweave_lab.scoring.matching import Outcome, match_uplinks
from hopweave_sim.simulation import Simulation

_COLUMNS = (
    *("start_us", "payload_start_us", "end_us"),
    *("word", "replicas", "channel_hz", "grid_offset", "x_m", "y_m"),
)
_NOISE_DEVIATIONS = 6
_ROUNDING_US = 1000
_SAMPLES_DELAY_US = 250_000
"""A gateway that counts samples is late by however long they took to reach it."""


@dataclass(frozen=True, kw_only=True)
class Truth(Decodability):
    """One row per packet, by start time. Times count from the run's epoch."""

    start_us: Array
    """When the first header replica starts."""
    payload_start_us: Array
    end_us: Array
    word: Array
    """The header word, with a countdown of zero."""
    replicas: Array
    channel_hz: Array
    grid_offset: Array
    x_m: Array
    y_m: Array
    payloads: list[bytes]
    tolerance_us: int

    def __len__(self) -> int:
        return len(self.payloads)

    @classmethod
    def of(cls, simulation: Simulation) -> "Truth":
        parts: defaultdict[str, list[Array]] = defaultdict(list)
        payloads: list[bytes] = []
        for chunk in simulation.chunks():
            payloads += simulation.payloads(chunk.packets)
            columns = {name: getattr(chunk.packets, name) for name in _COLUMNS}
            for name, column in (columns | judge(chunk, simulation.payloads).masks()).items():
                parts[name].append(column)
        return cls(
            payloads=payloads,
            tolerance_us=simulation.clocks.worst_error_us(round(simulation.end_s * 1e6))
            + round(_NOISE_DEVIATIONS * simulation.scenario.gateways.timing_noise_us)
            # Until a step is found, that gateway's old correction adds it to the network's error.
            + sum(
                round(abs(f.error_ms or 0) * 1000)
                for f in simulation.scenario.faults
                if f.kind == "clock"
            )
            # Two packets this close on the same hops are one to the protocol, with either's time.
            + max(round(simulation.scenario.forwarding.tolerance_ms * 1000), _ROUNDING_US)
            + _SAMPLES_DELAY_US * (simulation.scenario.channel.model == "waveform"),
            **{name: np.concatenate(arrays) for name, arrays in parts.items()},
        )

    def summary(self) -> dict[str, Any]:
        tally = Tally()
        tally.add(self)
        return tally.summary()

    def match(self, uplinks: Iterable[Mapping[str, Any]], epoch_us: int) -> Outcome:
        """Each uplink has an `id`, a `payload` in hex and a `payload_start_us` in Unix time."""
        return match_uplinks(
            uplinks,
            payloads=self.payloads,
            payload_start_us=self.payload_start_us + epoch_us,
            tolerance_us=self.tolerance_us,
        )

    def write_sent(self, path: Path) -> None:
        """JSON Lines, one packet a line."""
        columns = {name: getattr(self, name) for name in _COLUMNS} | self.masks()
        columns |= {"x_m": self.x_m.round(1), "y_m": self.y_m.round(1)}
        columns["header_word"] = columns.pop("word")
        columns["hop_id"] = Header.of(self.word).hop_id
        rows = zip(self.payloads, *(column.tolist() for column in columns.values()), strict=True)
        with path.open("w", encoding="utf-8") as file:
            for payload, *values in rows:
                record = {"payload": payload.hex(), **dict(zip(columns, values, strict=True))}
                file.write(json.dumps(record) + "\n")
