"""Packets, and the bursts that they put on the air."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import frame, header
from hopweave.phy.data_rates import DataRate
from hopweave.phy.hopping import hop_table, sequence_numbers


@dataclass(frozen=True, kw_only=True)
class Packets:
    """One batch of the run's packets, by start time. Times count from the start of the run."""

    index: int
    """The batch's number, which seeds all that is drawn for it."""
    until_us: int
    """No later batch has a packet that starts before this."""
    start_us: Array
    word: Array
    """The header word, with a countdown of zero."""
    replicas: Array
    channel_hz: Array
    grid_offset: Array
    x_m: Array
    y_m: Array
    tx_power_dbm: Array
    sender: Array
    """An index into the simulation's devices."""
    frame_counter: Array
    logged_payloads: list[bytes | None] | None = None
    carrier_error_ppm: Array | None = None
    """How fast each sender's crystal runs. This and the drift are None for perfect devices."""
    drift_hz_per_s: Array | None = None
    """It counts from the packet's start."""

    def __len__(self) -> int:
        return len(self.start_us)

    @property
    def payload_start_us(self) -> Array:
        return np.asarray(self.start_us + self.replicas * frame.HEADER_US)

    @property
    def end_us(self) -> Array:
        return np.asarray(self.payload_start_us + header.payload_durations_us(self.word))

    def by_shape(self) -> list[tuple[int, int, int, Array]]:
        """Packets that can share an array: (payload bytes, coding rate, replicas, their rows)."""
        fields = header.Header.of(self.word)
        key = fields.payload_bytes << 8 | fields.coding_rate << 4 | self.replicas
        return [
            (shape >> 8, shape >> 4 & 15, shape & 15, np.flatnonzero(key == shape))
            for shape in np.unique(key).tolist()
        ]


@dataclass(frozen=True, kw_only=True)
class Transmissions:
    """The bursts of a batch as they are sent: packet after packet, headers first."""

    first: Array
    """Each packet's first row: [packets]. The other fields are [bursts]."""
    packet: Array
    number: Array
    """The fragment's number, or for a replica minus one minus its countdown."""
    start_us: Array
    end_us: Array
    slot: Array
    """The distance from the channel's centre, for a perfect device."""
    error_hz: Array | None
    """How far above that slot the middle of the burst is, if devices are not perfect."""

    def __len__(self) -> int:
        return len(self.packet)

    @property
    def is_header(self) -> Array:
        return self.number < 0

    @classmethod
    def of(cls, packets: Packets) -> "Transmissions":
        counts = packets.replicas + header.fragment_counts(packets.word)
        first = np.cumsum(counts) - counts

        def each(column: Array) -> Array:
            return np.repeat(column, counts)

        number = np.arange(counts.sum()) - each(first + packets.replicas)
        is_header = number < 0
        length_us = np.where(is_header, frame.HEADER_US, frame.FRAGMENT_US)
        start_us = each(packets.payload_start_us) + number * length_us
        end_us = start_us + length_us
        end_us[first + counts - 1] = packets.end_us
        hops = hop_table()
        hop = each(sequence_numbers(packets.word) * hops.shape[1] + frame.MAX_REPLICAS) + number
        odd_countdown = is_header & (number & 1 == 0)
        slot = hops.take(hop) - each(packets.grid_offset) + 0.5 * odd_countdown
        error_hz = None
        if packets.carrier_error_ppm is not None and packets.drift_hz_per_s is not None:
            meant_hz = each(packets.channel_hz) + slot * frame.SLOT_HZ
            elapsed_s = ((start_us + end_us) / 2 - each(packets.start_us)) / 1e6
            error_hz = meant_hz * each(packets.carrier_error_ppm) / 1e6
            error_hz += elapsed_s * each(packets.drift_hz_per_s)
        return cls(
            first=first,
            packet=each(np.arange(len(packets))),
            number=number,
            start_us=start_us,
            end_us=end_us,
            slot=slot,
            error_hz=error_hz,
        )


def draw_hops(rng: np.random.Generator, rate: DataRate, lengths: Array) -> tuple[Array, Array]:
    """Header words and grid offsets for payloads of these lengths."""
    hop_ids = header.hop_id_count(rate.width_slots, rate.grid_step)
    words = header.header_words(
        payload_bytes=lengths,
        coding_rate=rate.coding_rate,
        width_slots=rate.width_slots,
        grid_step=rate.grid_step,
        hop_id=rng.integers(hop_ids, size=len(lengths)),
    )
    half = rate.grid_step // 2
    return words, rng.integers(-half, half, size=len(lengths))


def airtime_us(rate: DataRate, payload_bytes: Any) -> int:
    return rate.replicas * frame.HEADER_US + int(frame.payload_us(payload_bytes, rate.coding_rate))


def burst_count(rate: DataRate, payload_bytes: Any) -> int:
    return rate.replicas + int(frame.fragment_count(payload_bytes, rate.coding_rate))
