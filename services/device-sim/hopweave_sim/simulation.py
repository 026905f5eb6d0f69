"""A scenario's radio side: who sends what, and which gateway hears which burst."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hopweave_sim.channel.explicit import ExplicitChannel
from hopweave_sim.channel.reception import Chunk, Signals
from hopweave_sim.channel.sampled import against_field
from hopweave_sim.clocks import Clocks
from hopweave_sim.layout import place_gateways
from hopweave_sim.lorawan import SMALLEST_FRAME_BYTES, Device, data_up_frames
from hopweave_sim.scenario import Scenario
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.traffic.oscillators import Oscillators
from hopweave_sim.traffic.packets import Packets
from hopweave_sim.traffic.poisson import PoissonTraffic
from hopweave_sim.traffic.replay import ReplayedTraffic


class Simulation:
    """It holds no state of a run: every pass over `chunks` gives the same ones."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.link = scenario.link
        self.gateways = place_gateways(scenario.gateways, scenario.seed)
        self.clocks = Clocks(scenario, len(self.gateways))
        self._traffic: PoissonTraffic | ReplayedTraffic
        if scenario.traffic.file:
            self._traffic = ReplayedTraffic(scenario, self.gateways, scenario.traffic.file)
        else:
            self._traffic = PoissonTraffic(scenario, self.gateways)
        self._oscillators = Oscillators(scenario, len(self._traffic.dev_addrs))

    @property
    def channels_hz(self) -> list[int]:
        return self._traffic.channels_hz

    @property
    def duration_s(self) -> float:
        """Packets start within this."""
        return self._traffic.duration_us / 1e6

    @property
    def end_s(self) -> float:
        """No burst ends after this."""
        return (self._traffic.duration_us + self._traffic.longest_us) / 1e6

    @cached_property
    def devices(self) -> list[Device]:
        seed = self.scenario.seed
        return [Device.derive(seed, address) for address in self._traffic.dev_addrs.tolist()]

    def chunks(self, from_us: int = 0) -> Iterator[Chunk]:
        """The run in order, skipping chunks whose packets have all ended by `from_us`."""
        chunks, settings = self._judged(from_us), self.scenario.channel
        if settings.reception != "soft":
            return chunks
        from hopweave_sim.channel.soft import soften

        seed, in_field = self.scenario.seed, settings.model == "field"
        return (soften(chunk, self.link, seed, in_field=in_field) for chunk in chunks)

    def _judged(self, from_us: int) -> Iterator[Chunk]:
        first = self._traffic.index_at(from_us - self._traffic.longest_us)
        settings = self.scenario.channel
        if settings.model != "field":
            channel = ExplicitChannel(
                link=self.link, capture=settings.capture, half_slots=settings.half_slots
            )
            # The batch before the first is not wanted, but it interferes.
            judged = channel.judge(self._signals(max(first - 1, 0)))
            return (chunk for chunk in judged if chunk.packets.index >= first)
        return (
            against_field(
                signals,
                self.link,
                load_mbps=settings.load_mbps / len(self.channels_hz),
                gateways_per_m2=self.gateways.density_per_m2,
            )
            for signals in self._signals(first)
        )

    def payloads(self, packets: Packets) -> list[bytes]:
        """What a batch carries. It is made on request, since reception does not depend on it."""
        rng = generator(self.scenario.seed, Stream.PAYLOADS, packets.index)
        payloads = [b""] * len(packets)
        for length, _, _, rows in packets.by_shape():
            made = rng.integers(256, size=(len(rows), length), dtype=np.uint8)
            if length >= SMALLEST_FRAME_BYTES:
                sender, counter = packets.sender[rows], packets.frame_counter[rows]
                made = data_up_frames(self.devices, sender, counter, made)
            for row, payload in zip(rows.tolist(), made, strict=True):
                payloads[row] = payload.tobytes()
        if packets.logged_payloads:
            return [a or b for a, b in zip(packets.logged_payloads, payloads, strict=True)]
        return payloads

    def _signals(self, first: int) -> Iterator[Signals]:
        for packets in map(self._oscillators.detune, self._traffic.batches(first)):
            yield Signals.of(packets, self.gateways, self.link, self.scenario.seed)
