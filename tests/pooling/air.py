"""Made-up header reports from radios with known errors, fed to a calibrator in virtual time."""

import numpy as np

from hopweave.phy.header import header_words
from hopweave.pooling.calibrator import Calibrator, Traits
from hopweave.pooling.corrections import Corrections

START_US = 1_800_000_000_000_000
CHANNEL_HZ = 903_000_000


class Air:
    """Gateways stand in a line, and each packet is heard by some of those within `reach`."""

    def __init__(self, gateways, per_s, *, reach=2.0, seed=1, traits=None):
        self.rng = rng = np.random.default_rng(seed)
        self.count, self.per_s, self.reach = gateways, per_s, reach
        self.offset_us = rng.uniform(-5e5, 5e5, gateways)
        self.rate_ppm, self.carrier_ppm = rng.uniform(-1, 1, (2, gateways)) * [[20], [2]]
        self.place = np.arange(gateways, dtype=float)
        self.traits, self.now_us, self.messages = traits or {}, START_US, 0
        self.late_us = 0
        self.restart(None)

    def restart(self, known):
        self.calibrator = Calibrator(2000, lambda eui: self.traits.get(eui, Traits()), known)

    @property
    def corrections(self):
        return Corrections.parse(self.calibrator.corrections.serialise())

    def measure(self, gateway, time_us, origin_hz):
        gained_us = (time_us - START_US) * self.rate_ppm[gateway] / 1e6
        hz = origin_hz * (1 + self.carrier_ppm[gateway] / 1e6)
        return (time_us + self.offset_us[gateway] + gained_us).astype(int), hz.astype(int)

    def play(self, seconds):
        rng, step_us = self.rng, int(max(100_000, 5e5 / self.per_s))
        for _ in range(round(seconds * 1e6 / step_us)):
            self.now_us += step_us
            count = rng.poisson(self.per_s * step_us / 1e6)
            where = rng.uniform(-0.5, self.place[-1] + 0.5, (count, 1))
            near = np.abs(where - self.place) < self.reach
            packet, gateway = np.nonzero(near & (rng.random(near.shape) < 0.7))
            words = header_words(
                payload_bytes=20,
                coding_rate=3,
                width_slots=3120,
                grid_step=52,
                hop_id=rng.integers(384, size=count),
            )
            time_us = self.now_us - self.late_us - rng.integers(100_000, size=count)
            origin_hz = CHANNEL_HZ + rng.uniform(-30e3, 30e3, count)
            noise_us, noise_hz = rng.normal(size=(2, len(packet))) * [[50], [15]]
            measured = self.measure(
                gateway, time_us[packet] + noise_us, origin_hz[packet] + noise_hz
            )
            if len(packet):
                self.calibrator.note(
                    gateway.astype(np.uint64), words[packet], *measured, self.now_us
                )
            if (self.calibrator.due_us or np.inf) <= self.now_us or self.calibrator.due_us == 0:
                self.messages += len(self.calibrator.update(self.now_us) or ())
        return self

    def errors(self, ahead_s=0):
        """Where each gateway would place one packet, less the truth: in µs and in Hz."""
        gateways, time_us = np.arange(self.count), self.now_us + int(ahead_s * 1e6)
        measured = self.measure(gateways, np.full(self.count, time_us), np.full(self.count, 9.03e8))
        placed_us, placed_hz = self.corrections.to_network(gateways.astype(np.uint64), *measured)
        return placed_us - time_us, placed_hz - CHANNEL_HZ

    def agree(self, rows=slice(None), ahead_s=0):
        """Neighbours are well within the tolerances."""
        off_us, off_hz = (np.abs(np.diff(each[rows])).max() for each in self.errors(ahead_s))
        return off_us < 1000 and off_hz < 100
