"""The receiver in the network's terms: Unix time, hertz on the air, and tables. It does no I/O."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import SLOT_HZ
from hopweave.phy.header import is_possible
from hopweave.phy.origin import MOST_RESIDUAL_HZ, SAME_ORIGIN_HZ, nearest_grid
from hopweave.pooling import listening
from hopweave.receiver.headers import Sighting
from hopweave.receiver.layout import layout_of
from hopweave.receiver.payloads import air_bits
from hopweave.receiver.stream import Findings, Heard, Packet, Receiver, SoftPacket
from hopweave.receiver.synchronisation import Cue
from hopweave.service.drops import drop
from hopweave.wire.forwarding import Fragments, Headers, Orders, origins_hz
from hopweave.wire.soft import (
    SLOT_GAIN_DB,
    SOFT_BITS_PER_LLR,
    Replicas,
    SoftAsks,
    SoftValues,
    pack_llrs,
)
from hopweave_gateway.iq.timebase import Timebase

LEAST_SINR_DB = 1.0
"""A weaker fragment has over one bit in five wrong, and is not sent."""

_ORIGIN_BEFORE_S = 0.35
"""The protocol's origin is a replica's, and so that of about this long before the start."""
_NOISE_DBM = -117
"""In 125 kHz, for a noise figure of 6 dB. An SDR's levels are not calibrated."""
_USUAL_DRIFT_HZ_S = 30.0


class Place(NamedTuple):
    """What tells one packet from another."""

    word: int
    start_us: int
    origin_hz: int

    @classmethod
    def of(cls, table: Headers | Orders) -> list["Place"]:
        words = [layout_of(word).word for word in table.word.tolist()]
        return list(map(cls, words, table.payload_start_us.tolist(), origins_hz(table).tolist()))

    @property
    def end_us(self) -> int:
        return self.start_us + round(layout_of(self.word).duration_s * 1e6)


@dataclass(slots=True)
class Decoded:
    place: Place
    header: Headers
    payload: bytes
    reported: bool = False


class Radio:
    def __init__(
        self,
        receiver: Receiver,
        timebase: Timebase,
        *,
        centre_hz: float,
        channels_hz: Sequence[int],
        tolerance_us: int,
    ) -> None:
        self._receiver, self._timebase, self._centre_hz = receiver, timebase, centre_hz
        self._channels_hz, self._tolerance_us = np.array(channels_hz, np.int64), tolerance_us
        self.channels_hz = channels_hz
        self._undecoded: list[Sighting] = []
        self.decoded = deque[Decoded]()
        self._by_word: dict[int, list[Decoded]] = {}
        self._drifts_hz_s = deque([0.0], maxlen=20)

    @property
    def clock_us(self) -> int:
        """Every packet that ended by now has been tried."""
        return self._timebase.to_us(self._receiver.tried_s) if self._receiver.tried_s else 0

    def listen(self, samples: Array | None) -> tuple[Headers, list[Decoded]]:
        """The headers and the packets that these samples complete. None is their end."""
        receiver = self._receiver
        findings: Findings = receiver.finish() if samples is None else receiver.push(samples)
        self._undecoded += findings.undecoded
        self._drifts_hz_s += (abs(heard.drift_hz_s) for heard in findings.headers)
        headers = [header for heard in findings.headers if len(header := self._header(heard))]
        if unusable := len(findings.headers) - len(headers):
            drop("header_off_channel", unusable, "over 32 kHz from every --channel-hz, or no hops")
        decoded = [
            Decoded(Place.of(header)[0], header, packet.payload)
            for packet in findings.packets
            if len(header := self._header(packet))
        ]
        for packet in decoded:
            self.decoded.append(packet)
            self._by_word.setdefault(packet.place.word, []).append(packet)
        return Headers.concatenate(headers), decoded

    def forget(self, started_by_us: int) -> None:
        while self.decoded and self.decoded[0].place.start_us < started_by_us:
            word = self.decoded.popleft().place.word
            del self._by_word[word][0]
            if not self._by_word[word]:
                del self._by_word[word]

    def find(self, place: Place) -> Decoded | None:
        for packet in self._by_word.get(place.word, ()):
            near_us = abs(packet.place.start_us - place.start_us) <= self._tolerance_us
            if near_us and abs(packet.place.origin_hz - place.origin_hz) <= SAME_ORIGIN_HZ:
                return packet
        return None

    def fragments(self, number: int, place: Place, *, on_grid: bool) -> Fragments:
        """An ordered packet's fragments: put right if it was decoded here, or else as heard.

        An order that is `on_grid` names only the nearest slot.
        """
        code = layout_of(place.word).code
        if packet := self.find(place):
            count, header = code.fragment_count, packet.header
            return Fragments(
                np.full(count, number),
                np.arange(count),
                np.full(count, packet.place.start_us - place.start_us),
                header.rssi_dbm.repeat(count),
                header.snr_db.repeat(count),
                np.packbits(air_bits(code, packet.payload), axis=1),
            )
        if not (soft := self._demodulate(place, on_grid=on_grid)):
            return Fragments.empty()
        start_s = self._timebase.to_s(place.start_us)
        rows = np.flatnonzero(soft.sinr_db[: soft.arrived] >= LEAST_SINR_DB)
        return Fragments(
            np.full(len(rows), number),
            rows,
            np.full(len(rows), round((soft.lock.start_s - start_s) * 1e6)),
            *_levels(soft.sinr_db[rows]),
            np.packbits(soft.llrs[rows] > 0, axis=1),
            np.rint(SOFT_BITS_PER_LLR * soft.llrs[rows]).clip(-127, 127).astype(np.int8),
        )

    def soft_values(self, ask: SoftAsks) -> SoftValues:
        """For one ask."""
        soft = self._demodulate(Place.of(ask.orders)[0], on_grid=False)
        number = int(ask.orders.packet[0])
        return listening.soft_values(number, soft, ask.wanted[0]) if soft else SoftValues.empty()

    def take_undecoded(self) -> Replicas:
        """The replicas that were detected since the last call."""
        seen, self._undecoded = self._undecoded, []
        if not seen:
            return Replicas.empty()
        return Replicas(
            np.array([self._timebase.to_us(each.start_s) for each in seen]),
            np.array([round(self._centre_hz + each.frequency_hz) for each in seen]),
            *_levels(np.array([each.snr_db for each in seen])),
            pack_llrs(np.array([each.llrs for each in seen])),
        )

    def _demodulate(self, place: Place, *, on_grid: bool) -> SoftPacket | None:
        if not self._receiver.tried_s:
            return None
        start_s, lookback = self._timebase.to_s(place.start_us), self._receiver.lookback
        if start_s < lookback.oldest_s:
            drop("beyond_lookback", detail="an order for a packet whose samples are gone")
        origin_hz = place.origin_hz - self._centre_hz
        is_gone = start_s + layout_of(place.word).duration_s < lookback.oldest_s
        if is_gone or abs(origin_hz) > lookback.channels.sample_rate / 2:
            return None
        # An order says nothing of drift, so it is sought as far as it has lately been seen.
        drift_hz_s = _USUAL_DRIFT_HZ_S + max(self._drifts_hz_s)
        error_hz = (SLOT_HZ / 2 if on_grid else 40) + _ORIGIN_BEFORE_S * drift_hz_s
        cue = Cue(place.word, start_s, origin_hz, 0, self._tolerance_us / 1e6, error_hz, drift_hz_s)
        return self._receiver.demodulate(cue)

    def _header(self, found: Heard | Packet) -> Headers:
        """One row, or none if the packet is not on a channel of LoRaWAN's kind."""
        word = np.array([found.replica.word if isinstance(found, Heard) else found.word], np.uint32)
        origin_hz = round(self._centre_hz + found.origin_hz - _ORIGIN_BEFORE_S * found.drift_hz_s)
        channel_hz = self._channels_hz[abs(self._channels_hz - origin_hz).argmin(), None]
        grid_offset, residual_hz = nearest_grid(word, channel_hz, np.array([origin_hz]))
        start_us = np.array([self._timebase.to_us(found.start_s)])
        levels = _levels(np.array([found.snr_db]))
        header = Headers(channel_hz, word, grid_offset, start_us, *levels, residual_hz)
        return header[is_possible(word) & (abs(residual_hz) <= MOST_RESIDUAL_HZ)]


def _levels(es_n0_db: Array) -> tuple[Array, Array]:
    """RSSI and SNR on a network server's scale."""
    snr_db = np.rint(es_n0_db - SLOT_GAIN_DB).clip(-100, 100).astype(np.int64)
    return snr_db + _NOISE_DBM, snr_db
