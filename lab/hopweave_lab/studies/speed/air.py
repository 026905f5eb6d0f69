"""What one busy gateway hears, and what it must report. It does no I/O.

One second of simulated packets is sent again every second. Each such second is a *lap*, and a
packet's number counts on through the laps.
"""

from itertools import takewhile

import numpy as np

from hopweave.errors import HopweaveError
from hopweave.phy import fragments
from hopweave.phy.header import with_countdown
from hopweave.phy.payload import encode_payloads
from hopweave.wire.feed import Bursts
from hopweave.wire.forwarding import Fragments, Headers, Orders
from hopweave_lab.scoring import Truth
from hopweave_lab.studies.speed.scenario import CODE, simulate
from hopweave_lab.traffic.identity import identities
from hopweave_sim.feed.segments import TICK_US, cut_segments

LAP_US = 1_000_000
LAP_TICKS = LAP_US // TICK_US


class Air:
    def __init__(self, packets_per_s: float, laps: int, epoch_us: int) -> None:
        alone = "gateways.count=1", "gateways.area_km2=1", "channel.load_mbps=0"
        simulation = simulate(*alone, "duration_s=1", f"traffic.packets_per_s={packets_per_s}")
        self.channels_hz = simulation.channels_hz
        self._laps, self._epoch_us = laps, epoch_us
        segments = takewhile(
            lambda segment: segment.from_tick * TICK_US < simulation.end_s * 1e6,
            cut_segments(simulation),
        )
        bursts = Bursts.concatenate([segment.bursts for segment in segments])
        late_laps, ends_us = np.divmod(bursts.end_us - 1, LAP_US)
        order = np.argsort(ends_us, kind="stable")
        self._bursts, self._late_laps = bursts[order], late_laps[order]
        self._marks = ends_us[order].searchsorted(np.arange(LAP_TICKS + 1) * TICK_US).tolist()
        self.ticks = (laps + int(late_laps.max()) + 1) * LAP_TICKS
        """By then every packet has ended."""

        sent = Truth.of(simulation)
        self._starts_us = sent.payload_start_us.tolist()
        self._rows: dict[tuple[int, ...], int] = {
            (*identity[:3], identity.payload_start_us % LAP_US): row
            for row, identity in enumerate(identities(sent))
        }
        payloads = np.frombuffer(b"".join(sent.payloads), np.uint8).reshape(len(sent.payloads), -1)
        self._sent = encode_payloads(payloads, CODE.coding_rate)
        self._reported = np.zeros((laps * len(payloads), CODE.fragment_count), bool)
        self.bursts_per_packet = len(bursts) / len(payloads)
        self.reached_tick = 0
        """The gateway has reported a packet whose payload starts this late."""
        self.foreign = 0
        """Reported bursts that lay on a packet's hop, but were another's."""

    @property
    def fragments(self) -> int:
        return self._reported.size

    @property
    def missing(self) -> int:
        return self._reported.size - int(np.count_nonzero(self._reported))

    def bursts(self, tick: int) -> tuple[Bursts, int]:
        """Those that end during a tick, and the clock at its end."""
        lap, step = divmod(tick, LAP_TICKS)
        rows = np.arange(self._marks[step], self._marks[step + 1])
        began = lap - self._late_laps[rows]
        playing = (began >= 0) & (began < self._laps)
        bursts = self._bursts[rows[playing]]
        bursts.start_us = bursts.start_us + self._epoch_us + began[playing] * LAP_US
        return bursts, self._epoch_us + (tick + 1) * TICK_US

    def order(self, headers: Headers) -> Orders:
        """What a controller would answer."""
        numbers = []
        for *timeless, start_us in identities(headers):
            since_us = start_us - self._epoch_us
            if (row := self._rows.get((*timeless, since_us % LAP_US))) is None:
                raise HopweaveError("the gateway reported a header that was not sent")
            numbers.append((since_us - self._starts_us[row]) // LAP_US * len(self._sent) + row)
            self.reached_tick = max(self.reached_tick, since_us // TICK_US)
        word = with_countdown(headers.word, 0)
        return Orders(
            np.array(numbers),
            headers.channel_hz,
            word,
            headers.grid_offset,
            headers.payload_start_us,
        )

    def note(self, reported: Fragments) -> None:
        sent = self._sent[reported.packet % len(self._sent), reported.fragment]
        right = fragments.from_bytes(reported.bits) == sent
        self._reported[reported.packet[right], reported.fragment[right]] = True
        self.foreign += int((~right).sum())
