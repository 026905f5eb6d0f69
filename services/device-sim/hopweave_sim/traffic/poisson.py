"""Poisson traffic over the whole network."""

from collections.abc import Iterator

import numpy as np

from hopweave.phy.data_rates import data_rate
from hopweave_sim.layout import Gateways
from hopweave_sim.scenario import Scenario
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.traffic.addresses import draw_addresses
from hopweave_sim.traffic.batching import LONGEST_BATCH_US, Batching
from hopweave_sim.traffic.packets import Packets, airtime_us, burst_count, draw_hops
from hopweave_sim.traffic.regions import CHANNELS_HZ, draw_channels_hz


class PoissonTraffic:
    """Every packet has a fresh position, and the devices lend their sessions in turn."""

    def __init__(self, scenario: Scenario, gateways: Gateways) -> None:
        self._seed, self._settings, self._ground = scenario.seed, scenario.traffic, gateways.ground
        settings = self._settings
        self._rate = data_rate(settings.data_rate)
        self.duration_us = round(scenario.poisson_duration_s * 1e6)
        self.longest_us = airtime_us(self._rate, settings.payload_bytes)
        self.channels_hz = CHANNELS_HZ[self._rate.region][: settings.channels]
        self.dev_addrs = draw_addresses(scenario.seed, settings.devices)

        batching = Batching(
            burst_count(self._rate, settings.payload_bytes) * len(gateways),
            self.longest_us if scenario.channel.model != "field" else 1,
        )
        self._per_us = settings.packets_per_s / 1e6
        usual_us = int(min(batching.usual_packets / self._per_us, LONGEST_BATCH_US))
        self._batch_us = max(usual_us, batching.shortest_us)
        batching.check(min(self._batch_us, self.duration_us) * self._per_us)

    def index_at(self, time_us: int) -> int:
        """The batch in which a packet that starts then would be."""
        return max(time_us, 0) // self._batch_us

    def batches(self, first: int = 0) -> Iterator[Packets]:
        arrivals = generator(self._seed, Stream.ARRIVALS)
        sent = 0
        for index, from_us in enumerate(range(0, self.duration_us, self._batch_us)):
            until_us = min(from_us + self._batch_us, self.duration_us)
            count = int(arrivals.poisson((until_us - from_us) * self._per_us))
            if index >= first:
                yield self._batch(index, from_us, until_us, range(sent, sent + count))
            sent += count

    def _batch(self, index: int, from_us: int, until_us: int, serials: range) -> Packets:
        settings, count = self._settings, len(serials)
        rng = generator(self._seed, Stream.PACKETS, index)
        start_us = np.sort(rng.integers(from_us, until_us, count))
        x_m, y_m = self._ground.draw(rng, count).T
        word, grid_offset = draw_hops(rng, self._rate, np.full(count, settings.payload_bytes))
        frame_counter, sender = np.divmod(np.arange(count) + serials.start, settings.devices)
        return Packets(
            index=index,
            until_us=until_us,
            start_us=start_us,
            word=word,
            replicas=np.full(count, self._rate.replicas),
            channel_hz=draw_channels_hz(rng, self._rate.region, settings.channels, count),
            grid_offset=grid_offset,
            x_m=x_m,
            y_m=y_m,
            tx_power_dbm=np.full(count, settings.tx_power_dbm),
            sender=sender,
            frame_counter=frame_counter,
        )
