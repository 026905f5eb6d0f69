"""Follow packets along their hops, and pick their bursts out of the look-back buffer."""

from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, kernel
from hopweave.phy import frame
from hopweave.phy.frame import BIT_US, FRAGMENT_BITS, FRAGMENT_US, LEAD_BITS, MAX_REPLICAS, SLOT_HZ
from hopweave.phy.header import SHAPES, shapes
from hopweave.phy.hopping import hop_table, sequence_numbers
from hopweave.phy.origin import grid_hz
from hopweave.service.drops import drop
from hopweave.wire.forwarding import Fragments, Orders, places
from hopweave_gateway.lookback import LookbackBuffer

TOLERANCE_HZ = SLOT_HZ / 4
MAX_TRACKS = 100_000

_NEVER_US = 1 << 62

# The columns of a track. _NEXT is the first fragment that has yet to be looked for.
_PACKET, _ORIGIN_HZ, _SEQUENCE, _START_US, _WAKE_US, _CODED_BITS, _NEXT = range(7)
# The columns of its carrier: a line through the fragments found so far, with its covariance.
_ERROR_HZ, _DRIFT_HZ_PER_S, _ERROR_VARIANCE, _COVARIANCE, _DRIFT_VARIANCE = range(5)
# An order's origin was measured by some radio on a replica, about so long before the payload.
_MEASURED_BEFORE_US = 350_000
_UNKNOWN_CARRIER = np.array([0, 0, 45**2, 0, 20**2], np.float64)
_NOISE_HZ, _MARGIN_HZ, _DEVIATIONS = 25.0, 60.0, 3.0

_CODED_BITS_OF = frame.coded_bits(*SHAPES)
_FUTILE_US = np.minimum(frame.fragment_threshold(*SHAPES) * FRAGMENT_US, frame.payload_us(*SHAPES))


class Found(NamedTuple):
    fragments: Fragments
    packet_end_us: Array
    """For each fragment, when its packet ends."""


class Tracker:
    """A packet drifts, so each fragment that is found says where to look for the next.

    Nobody can decode a packet before ⌈μL⌉ of its fragments have ended.

    Until then, but for at most `patience_us`, its bursts are left in the buffer. They then travel
    together, and the controller has to store the packet a few times and not once for each fragment.
    """

    def __init__(self, buffer: LookbackBuffer, tolerance_us: int, patience_us: int = 0) -> None:
        self._buffer, self._tolerance_us, self._patience_us = buffer, tolerance_us, patience_us
        self._tracks = np.empty((0, _NEXT + 1), np.int64)
        self._carriers = np.empty((0, len(_UNKNOWN_CARRIER)))
        self._due_us = _NEVER_US

    def __len__(self) -> int:
        return len(self._tracks)

    def follow(self, orders: Orders, since_us: int = 0) -> int:
        """Fragments that began before `since_us` are passed over.

        Returns how many of the packets began before the buffer does.
        """
        drop("too_many_tracks", max(len(self) + len(orders) - MAX_TRACKS, 0))
        times_us = since_us, self._patience_us, self._buffer.forgotten_us
        new, carriers, due_us, missed = _begin(
            places(orders, orders.packet), orders.residual_hz is not None, *times_us
        )
        self._tracks = np.concatenate([self._tracks, new])[-MAX_TRACKS:]
        self._carriers = np.concatenate([self._carriers, carriers])[-MAX_TRACKS:]
        self._due_us = min(self._due_us, due_us)
        return missed

    def release(self, packets: Array) -> None:
        ascending = packets.astype(np.int64)
        ascending.sort()
        live = _finish(self._tracks, self._carriers, ascending)
        self._tracks, self._carriers = self._tracks[:live], self._carriers[:live]

    def match(self, clock_us: int) -> Found | None:
        """The bursts on the hops that have passed since the last call, in the order of tracks."""
        if clock_us < self._due_us:
            return None
        bursts, first, last = self._buffer.held
        hits, bits, live, self._due_us = _match(
            self._tracks,
            self._carriers,
            hop_table(),
            (bursts.end_us, bursts.frequency_hz, bursts.coded_bits),
            (bursts.rssi_dbm, bursts.snr_db, bursts.bits),
            (first, last),
            clock_us,
            self._tolerance_us,
        )
        if live < len(self._tracks):
            self._tracks, self._carriers = self._tracks[:live], self._carriers[:live]
        if not len(bits):
            return None
        packet, fragment, lag_us, rssi_dbm, snr_db, end_us, rows = hits
        soft_bits = None if bursts.soft_bits is None else bursts.soft_bits[rows]
        return Found(Fragments(packet, fragment, lag_us, rssi_dbm, snr_db, bits, soft_bits), end_us)


@kernel
def _place(ascending: Array, value: int) -> int:
    """How many are less than the value."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@kernel
def _begin(
    orders: Array, may_drift: bool, since_us: int, patience_us: int, forgotten_us: int
) -> tuple[Array, Array, int, int]:
    """Their tracks and carriers, when the first is due, and how many began too long ago."""
    tracks = np.empty((orders.shape[1], _NEXT + 1), np.int64)
    carriers, due_us, missed = np.empty((len(tracks), len(_UNKNOWN_CARRIER))), _NEVER_US, 0
    for row, track in enumerate(tracks):
        channel_hz, word, grid_offset, start_us, residual_hz, track[_PACKET] = orders[:, row]
        track[_ORIGIN_HZ] = grid_hz(channel_hz, grid_offset) + residual_hz
        track[_SEQUENCE], track[_START_US] = sequence_numbers(word), start_us
        track[_WAKE_US] = start_us + min(_FUTILE_US[shapes(word)], patience_us)
        track[_CODED_BITS] = _CODED_BITS_OF[shapes(word)]
        track[_NEXT] = max(-((start_us - since_us) // FRAGMENT_US), 0)
        for field in range(len(_UNKNOWN_CARRIER)):
            carriers[row, field] = _UNKNOWN_CARRIER[field] * may_drift
        due_us, missed = min(due_us, track[_WAKE_US]), missed + (start_us < forgotten_us)
    return tracks, carriers, due_us, missed


@kernel
def _keep(tracks: Array, carriers: Array, index: int, place: int) -> None:
    for field in range(tracks.shape[1]):
        tracks[place, field] = tracks[index, field]
    for field in range(carriers.shape[1]):
        carriers[place, field] = carriers[index, field]


@kernel
def _finish(tracks: Array, carriers: Array, packets: Array) -> int:
    """Move the tracks of other packets to the front, and count them."""
    live = 0
    for index in range(len(tracks)):
        place = _place(packets, tracks[index, _PACKET])
        if place == len(packets) or packets[place] != tracks[index, _PACKET]:
            _keep(tracks, carriers, index, live)
            live += 1
    return live


@kernel
def _expect(carrier: Array, time_s: float) -> tuple[float, float]:
    """How far off its hop a burst should be at this time, and how far from that it may be."""
    variance = carrier[_ERROR_VARIANCE] + time_s * (
        2 * carrier[_COVARIANCE] + time_s * carrier[_DRIFT_VARIANCE]
    )
    width_hz = max(TOLERANCE_HZ, _MARGIN_HZ + _DEVIATIONS * max(variance, 0.0) ** 0.5)
    return carrier[_ERROR_HZ] + time_s * carrier[_DRIFT_HZ_PER_S], width_hz


@kernel
def _refine(carrier: Array, time_s: float, surprise_hz: float) -> None:
    """One step of recursive least squares."""
    on_error = carrier[_ERROR_VARIANCE] + time_s * carrier[_COVARIANCE]
    on_drift = carrier[_COVARIANCE] + time_s * carrier[_DRIFT_VARIANCE]
    weight = 1 / (on_error + time_s * on_drift + _NOISE_HZ**2)
    carrier[_ERROR_HZ] += on_error * weight * surprise_hz
    carrier[_DRIFT_HZ_PER_S] += on_drift * weight * surprise_hz
    carrier[_ERROR_VARIANCE] -= on_error * on_error * weight
    carrier[_COVARIANCE] -= on_error * on_drift * weight
    carrier[_DRIFT_VARIANCE] -= on_drift * on_drift * weight


@kernel
def _match(
    tracks: Array,
    carriers: Array,
    hops: Array,
    placed: tuple[Array, Array, Array],
    measured: tuple[Array, Array, Array],
    held: tuple[int, int],
    clock_us: int,
    tolerance_us: int,
) -> tuple[Array, Array, int, int]:
    """Advance every track, and move those that go on to the front.

    Returns the hits and their bits, how many tracks go on, and when the first of them is next due.
    """
    end_us, frequency_hz, coded_bits = (
        placed[0][held[0] : held[1]],
        placed[1][held[0] :],
        placed[2][held[0] :],
    )
    rssi_dbm, snr_db, heard_bits = measured
    hits = []
    live, next_us = 0, _NEVER_US
    for index in range(len(tracks)):
        fragment, total = tracks[index, _NEXT], tracks[index, _CODED_BITS]
        start_us, wake_us = tracks[index, _START_US], tracks[index, _WAKE_US]
        while wake_us <= clock_us and fragment * FRAGMENT_BITS < total:
            bits = min(FRAGMENT_BITS, total - fragment * FRAGMENT_BITS)
            due_us = start_us + fragment * FRAGMENT_US + (LEAD_BITS + bits) * BIT_US
            if due_us + tolerance_us > clock_us:
                wake_us = due_us + tolerance_us
                break
            time_s = (_MEASURED_BEFORE_US + (fragment + 0.5) * FRAGMENT_US) / 1e6
            error_hz, width_hz = _expect(carriers[index], time_s)
            hop = hops[tracks[index, _SEQUENCE], MAX_REPLICAS + fragment]
            expected_hz = tracks[index, _ORIGIN_HZ] + hop * SLOT_HZ + error_hz
            lowest_hz, surprise_hz = int(expected_hz - width_hz), np.inf
            first = _place(end_us, due_us - tolerance_us)
            near = frequency_hz[first : _place(end_us, due_us + tolerance_us + 1)]
            for offset in range(len(near)):
                # One unsigned comparison tests both sides.
                if np.uint64(near[offset] - lowest_hz) <= np.uint64(2 * width_hz):
                    row = first + offset
                    if coded_bits[row] == bits:
                        leads = LEAD_BITS * -(-total // FRAGMENT_BITS)
                        last_us = start_us + (total + leads) * BIT_US
                        lag_us = end_us[row] - due_us
                        hits.append((tracks[index, _PACKET], fragment, lag_us, row, last_us))
                        if abs(near[offset] - expected_hz) < abs(surprise_hz):
                            surprise_hz = near[offset] - expected_hz
            if surprise_hz < np.inf:
                _refine(carriers[index], time_s, surprise_hz)
            fragment += 1
        if fragment * FRAGMENT_BITS < total:
            _keep(tracks, carriers, index, live)
            tracks[live, _NEXT] = fragment
            live, next_us = live + 1, min(next_us, wake_us)
    table, data = np.empty((7, len(hits)), np.int64), np.empty((len(hits), 6), np.uint8)
    for number, (packet, fragment, lag_us, place, last_us) in enumerate(hits):
        row = held[0] + place
        levels = np.int64(rssi_dbm[row]), np.int64(snr_db[row])
        for field, value in enumerate((packet, fragment, lag_us, *levels, last_us, row)):
            table[field, number] = value
        for byte in range(6):
            data[number, byte] = np.int64(heard_bits[row]) >> 40 - 8 * byte & 0xFF
    return table, data, live, next_us
