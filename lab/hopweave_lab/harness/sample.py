"""A packet made to order, in each form that it takes on its way, and messages to carry it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import fragments, frame
from hopweave.phy.data_rates import data_rate
from hopweave.phy.header import with_countdown
from hopweave.phy.packet import AirPacket, encode_packet
from hopweave.v1.forwarding_pb2 import Command, Report
from hopweave.wire.feed import BURST_BYTES, Bursts, burst_fragments
from hopweave.wire.forwarding import Fragments, Headers, Orders, Packets, origins_hz


@dataclass(frozen=True, kw_only=True)
class SamplePacket:
    payload: bytes
    payload_start_us: int
    data_rate: str = "US915/DR5"
    channel_hz: int = 903_000_000
    hop_id: int = 0
    grid_offset: int = 0
    carrier_error_hz: int = 0
    """As the last replica has it."""
    drift_hz_per_s: float = 0
    rssi_dbm: int = -110
    snr_db: int = 5

    @cached_property
    def air(self) -> AirPacket:
        rate = data_rate(self.data_rate)
        return encode_packet(
            self.payload,
            coding_rate=rate.coding_rate,
            width_slots=rate.width_slots,
            grid_step=rate.grid_step,
            replicas=rate.replicas,
            hop_id=self.hop_id,
            grid_offset=self.grid_offset,
        )

    @property
    def replicas(self) -> int:
        return data_rate(self.data_rate).replicas

    @property
    def fragment_count(self) -> int:
        return len(self.air.bursts) - self.replicas

    @property
    def end_us(self) -> int:
        return int(self.bursts().end_us[-1])

    def bursts(
        self, *, countdowns: Iterable[int] | None = None, numbers: Iterable[int] | None = None
    ) -> Bursts:
        """The replicas with these countdowns, then these fragments. None is all of them."""
        air, replicas = self.air, self.replicas
        rows = [*range(replicas)] if countdowns is None else [replicas - 1 - c for c in countdowns]
        rows += [replicas + n for n in (range(self.fragment_count) if numbers is None else numbers)]
        bits = np.zeros((len(air.bursts), 8 * BURST_BYTES), np.uint8)
        for row, burst in zip(bits, air.bursts, strict=True):
            row[: len(burst)] = burst
        offsets_us = np.array(air.offsets_us)
        error_hz = (
            self.carrier_error_hz + self.drift_hz_per_s * (offsets_us + frame.HEADER_US) / 1e6
        )
        return Bursts(
            self.payload_start_us + offsets_us,
            np.rint(self.channel_hz + error_hz + np.array(air.slots) * frame.SLOT_HZ).astype(
                np.uint32
            ),
            np.array([len(burst) for burst in air.bursts], np.uint8),
            *self._levels(len(bits)),
            np.packbits(bits, axis=1),
        )[np.array(rows, np.int64)]

    def header(self, countdown: int = 0) -> Headers:
        order = self.order(0)
        word = with_countdown(order.word, countdown)
        place = order.channel_hz, word, order.grid_offset, order.payload_start_us
        return Headers(*place, *self._levels(1), order.residual_hz)

    def order(self, packet: int) -> Orders:
        """For a perfect carrier it has no `residual_hz`, like those of the first release."""
        order = Orders(
            np.array([packet], np.uint32),
            np.array([self.channel_hz], np.uint32),
            np.array([self.air.word], np.uint32),
            np.array([self.grid_offset], np.int8),
            np.array([self.payload_start_us], np.int64),
        )
        if not self.carrier_error_hz:
            return order
        place = order.payload_start_us, origins_hz(order) + self.carrier_error_hz
        return Orders.at(order.packet, order.channel_hz, order.word, *place)

    def fragments(self, packet: int, numbers: Iterable[int]) -> Fragments:
        wanted = list(numbers)
        heard = self.bursts(countdowns=(), numbers=wanted)
        return Fragments(
            np.full(len(wanted), packet, np.uint32),
            np.array(wanted, np.uint8),
            np.zeros(len(wanted), np.int16),
            heard.rssi_dbm,
            heard.snr_db,
            fragments.to_bytes(burst_fragments(heard.bits)),
        )

    def _levels(self, rows: int) -> tuple[Array, Array]:
        return np.full(rows, self.rssi_dbm, np.int16), np.full(rows, self.snr_db, np.int8)


def report(*tables: Headers | Fragments | Packets, wants_orders: bool = False) -> Report:
    message = Report(wants_orders=wants_orders)
    for kind, name in ((Headers, "headers"), (Fragments, "fragments"), (Packets, "packets")):
        parts: list[Any] = [table for table in tables if isinstance(table, kind)]
        if parts:
            kind.concatenate(parts).write(getattr(message, name))
    return message


def command(*orders: Orders, releases: Iterable[int] = (), resync: bool = False) -> Command:
    numbers = b"".join(number.to_bytes(4, "little") for number in releases)
    message = Command(releases=numbers, resync=resync)
    Orders.concatenate(orders).write(message.orders)
    return message
