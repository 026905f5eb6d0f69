"""A traffic log, replayed. What the log leaves out comes from the scenario or is drawn."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.phy.data_rates import data_rate
from hopweave_sim.files.choices import Choices
from hopweave_sim.files.frequencies import MOST_CHANNELS, are_crowded
from hopweave_sim.files.traffic import TrafficLog, read_traffic
from hopweave_sim.layout import Gateways
from hopweave_sim.scenario import MAX_DURATION_S, Scenario
from hopweave_sim.scenario.radio import TrafficSettings
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.traffic.addresses import draw_addresses
from hopweave_sim.traffic.batching import LONGEST_BATCH_US, Batching
from hopweave_sim.traffic.packets import Packets, airtime_us, burst_count, draw_hops
from hopweave_sim.traffic.regions import draw_channels_hz


def read_scenario_log(
    settings: TrafficSettings, path: Path, origin: tuple[float, float] | None
) -> TrafficLog:
    """A log that names no data rate takes the scenario's. The default would be a silent guess."""
    chosen = settings.data_rate if "data_rate" in settings.model_fields_set else None
    choices = Choices(**settings.model_dump(include={field.name for field in fields(Choices)}))
    return read_traffic(
        path, region=settings.region, origin=origin, data_rate=chosen, choices=choices
    )


class ReplayedTraffic:
    def __init__(self, scenario: Scenario, gateways: Gateways, path: Path) -> None:
        self._seed, self._settings, self._ground = scenario.seed, scenario.traffic, gateways.ground
        settings = self._settings
        self._log = log = read_scenario_log(settings, path, gateways.origin)

        start_us = np.floor(log.time_us / settings.speedup)
        whole_us = int(start_us[-1]) + 1
        self.duration_us = round(scenario.duration_s * 1e6) if scenario.duration_s else whole_us
        if self.duration_us > MAX_DURATION_S * 1e6:
            raise HopweaveError(
                f"{path}: the log lasts more than {MAX_DURATION_S:,} s: "
                "set duration_s or traffic.speedup"
            )
        self._start_us = start_us[start_us < self.duration_us].astype(np.int64)
        count = len(self._start_us)

        names, self._rate_index = np.unique(log.data_rate[:count], return_inverse=True)
        self._rates = [data_rate(name) for name in names.tolist()]
        self._lengths = np.where(log.payload_bytes > 0, log.payload_bytes, settings.payload_bytes)
        self._lengths = self._lengths[:count].astype(np.int64)
        longest = [
            (r, self._lengths[self._rate_index == n].max()) for n, r in enumerate(self._rates)
        ]
        for rate, length in longest:
            if length > rate.max_payload_bytes:
                raise HopweaveError(
                    f"{path}: {rate.name} carries at most {rate.max_payload_bytes} bytes, "
                    f"not {length}"
                )
        self.longest_us = max(airtime_us(*shape) for shape in longest)

        self._channel_hz = self._fill_channels(log.frequency_hz[:count].astype(np.int64))
        self.channels_hz: list[int] = np.unique(self._channel_hz).tolist()
        _check_channels(path, self.channels_hz)

        spare = np.resize(draw_addresses(scenario.seed, settings.devices), count)
        address = np.where(log.dev_addr[:count] >= 0, log.dev_addr[:count], spare)
        self.dev_addrs, self._sender = np.unique(address, return_inverse=True)
        self._frame_counter = _fill_counters(self._sender, log.frame_counter[:count])

        self._bounds = self._cut(
            Batching(
                max(burst_count(*shape) for shape in longest) * len(gateways),
                self.longest_us if scenario.channel.model != "field" else 0,
            )
        )

    def index_at(self, time_us: int) -> int:
        """The batch in which a packet that starts then would be."""
        return bisect_right(self._bounds, int(np.searchsorted(self._start_us, time_us))) - 1

    def batches(self, first: int = 0) -> Iterator[Packets]:
        for index in range(first, len(self._bounds) - 1):
            yield self._batch(index, slice(*self._bounds[index : index + 2]))

    def _fill_channels(self, channel_hz: Array) -> Array:
        rng = generator(self._seed, Stream.CHANNELS)
        for number, rate in enumerate(self._rates):
            rows = np.flatnonzero((self._rate_index == number) & (channel_hz == 0))
            channel_hz[rows] = draw_channels_hz(
                rng, rate.region, self._settings.channels, len(rows)
            )
        return channel_hz

    def _cut(self, batching: Batching) -> list[int]:
        """The first row of each batch, and then the number of rows."""
        bounds = [0]
        while (low := bounds[-1]) < len(self._start_us):
            spans_us = np.array([batching.shortest_us, LONGEST_BATCH_US])
            least, most = np.searchsorted(self._start_us, self._start_us[low] + spans_us).tolist()
            bounds.append(min(max(low + batching.usual_packets, least), most))
            batching.check(bounds[-1] - low)
        return bounds

    def _batch(self, index: int, rows: slice) -> Packets:
        log, count = self._log, rows.stop - rows.start
        rng = generator(self._seed, Stream.PACKETS, index)
        x_m, y_m = self._ground.draw(rng, count).T
        word = np.empty(count, np.uint32)
        grid_offset, replicas = np.empty((2, count), np.int64)
        for number, rate in enumerate(self._rates):
            chosen = self._rate_index[rows] == number
            word[chosen], grid_offset[chosen] = draw_hops(rng, rate, self._lengths[rows][chosen])
            replicas[chosen] = rate.replicas
        last = rows.stop == len(self._start_us)
        return Packets(
            index=index,
            until_us=self.duration_us if last else int(self._start_us[rows.stop]),
            start_us=self._start_us[rows],
            word=word,
            replicas=replicas,
            channel_hz=self._channel_hz[rows],
            grid_offset=grid_offset,
            x_m=_known_or(log.x_m[rows], x_m),
            y_m=_known_or(log.y_m[rows], y_m),
            tx_power_dbm=_known_or(log.tx_power_dbm[rows], self._settings.tx_power_dbm),
            sender=self._sender[rows],
            frame_counter=self._frame_counter[rows],
            logged_payloads=log.payload[rows],
        )


def _known_or(logged: Array, fallback: Array | float) -> Array:
    return np.where(np.isnan(logged), fallback, logged)


def _fill_counters(sender: Array, logged: Array) -> Array:
    """An unknown frame counter follows on from its device's previous one."""
    latest: dict[int, int] = {}
    counters = []
    for device, counter in zip(sender.tolist(), logged.tolist(), strict=True):
        latest[device] = counter if counter >= 0 else latest.get(device, -1) + 1
        counters.append(latest[device])
    return np.array(counters, np.int64)


def _check_channels(path: Path, channels_hz: list[int]) -> None:
    if are_crowded(channels_hz) or len(channels_hz) > MOST_CHANNELS:
        raise HopweaveError(
            f"{path}: the frequencies must be the centres of at most {MOST_CHANNELS} channels, "
            "26 kHz or more apart"
        )
