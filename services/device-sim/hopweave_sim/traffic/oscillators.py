"""The devices' crystals: each has its own error, and drifts as it warms during a packet."""

from dataclasses import replace

from hopweave_sim.scenario import Scenario
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.traffic.packets import Packets


class Oscillators:
    def __init__(self, scenario: Scenario, device_count: int) -> None:
        self._seed, self._settings = scenario.seed, scenario.traffic
        shares = generator(scenario.seed, Stream.CRYSTALS).uniform(-1, 1, device_count)
        self._errors_ppm = shares * self._settings.carrier_error_ppm

    def detune(self, packets: Packets) -> Packets:
        settings = self._settings
        if not (settings.carrier_error_ppm or settings.drift_hz_per_s):
            return packets
        shares = generator(self._seed, Stream.DRIFT, packets.index).uniform(-1, 1, len(packets))
        return replace(
            packets,
            carrier_error_ppm=self._errors_ppm[packets.sender],
            drift_hz_per_s=shares * settings.drift_hz_per_s,
        )
