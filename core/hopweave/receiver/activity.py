"""Where the air holds more than noise, so that the sync word is sought only there.

Even a header at -2 dB lifts the power in its slot by five standard deviations over its length, and
power costs a fiftieth of what correlation does. The map has *frames* of 16 bits by *bins* of a
third of a slot. A *tile* is two frames of one bin: the unit that is searched, and searched again.
"""

import math

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.modulator import BIT_S
from hopweave.receiver.lookback import Lookback

FRAME = 128
"""In channel samples."""
TILE = 2 * FRAME
BINS = 12
"""To a channel."""

_HOP = 8
_HEADER_FRAMES = 3
"""The whole frames that a header covers on each side of the one that holds its middle."""
_FLOOR_FRAMES = 96
_FLOOR_QUARTILE = 0.81
"""The lower quartile of a cell's power in white noise, over its mean."""
_DYNAMIC_RANGE = 1e-8
_OVER_FLOOR, _ENDS_OVER_FLOOR = 1.3, 1.05
_ENDS_UNDER_MIDDLE = 0.3
_UNDER_NEXT, _UNDER_NEAR = 0.6, 1 / 16
_BATCH = 128


def _bin_filters(parity: int) -> Array:
    """The two halves of each bin's window, for even or odd channels, as a real matrix."""
    places = np.arange(2 * _HOP)[:, None]
    window = np.sin(np.pi * (places + 0.5) / (2 * _HOP))
    filters = window * np.exp(-1j * np.pi * places * (parity + np.arange(BINS) / BINS - 0.5))
    filters /= math.sqrt((window**2).sum() * FRAME / _HOP)
    halves = np.hstack([filters[:_HOP], filters[_HOP:]]).astype(np.complex64)
    return np.stack([halves, 1j * halves], axis=1).view(np.float32).reshape(2 * _HOP, -1)


_FILTERS = _bin_filters(0), _bin_filters(1)


class Activity:
    """The power map of a look-back, and which of its tiles are still to be searched."""

    def __init__(self, lookback: Lookback) -> None:
        self._lookback = lookback
        self._channels = channels = lookback.channels
        tiles = lookback.capacity // TILE + 2
        self._power = np.zeros((2 * tiles, channels.count, BINS), np.float32)
        self._stale = np.zeros((2 * tiles, channels.count), bool)
        self._unsearched = np.zeros((tiles, channels.count * BINS), bool)
        self._frames = self._tiles = 0
        self._floor = np.full(channels.count, np.finfo(np.float32).tiny, np.float32)
        self.bin_hz = channels.spacing_hz / BINS

    @property
    def searched_s(self) -> float:
        """Every header whose middle is before this time has been offered for a search."""
        return self._tiles * TILE / self._channels.rate

    def noise_power(self, frequencies_hz: Array) -> Array:
        """The noise floor, as the power that it has in a symbol."""
        return np.asarray(self._floor[self._channels.nearest(frequencies_hz)])

    def advance(self, real_until_s: float = math.inf) -> None:
        """Take in what the look-back has gained. Anything after `real_until_s` is padding."""
        frames = max(self._lookback.end - _HOP, 0) // FRAME
        self._stale[np.arange(self._frames, frames) % len(self._stale)] = True
        tiles = max(frames - _HEADER_FRAMES, 0) // 2
        self._unsearched[np.arange(self._tiles, tiles) % len(self._unsearched)] = True
        self._frames, self._tiles = frames, tiles
        self._measure()
        self._estimate_floor(int(min(frames, real_until_s * self._channels.rate / FRAME)))

    def changed(self, starts_s: Array, ends_s: Array, frequencies_hz: Array) -> None:
        """Some bursts were taken out of the look-back, and may have hidden others."""
        scale = self._channels.rate / FRAME
        centres = np.rint(frequencies_hz / self.bin_hz).astype(int) + BINS // 2
        firsts, lasts = (starts_s * scale).astype(int), (ends_s * scale).astype(int)
        oldest = self._oldest_frame()
        frames = np.maximum(firsts, oldest), np.minimum(lasts + 1, self._frames)
        _mark(self._stale, *frames, (centres - 8) // BINS, (centres + 8) // BINS + 1)
        tiles = np.maximum(firsts - 2, oldest + 1) // 2, np.minimum(lasts // 2 + 2, self._tiles)
        _mark(self._unsearched, *tiles, centres - 4, centres + 5)

    def take_active(self) -> tuple[Array, Array]:
        """The starts and frequencies of the unsearched tiles that may hold a header's middle."""
        self._measure()
        cells = np.flatnonzero(self._unsearched)
        self._unsearched[:] = False
        rows, bins = np.divmod(cells, self._unsearched.shape[1])
        tiles = _unwrap(rows, self._tiles, len(self._unsearched))
        power = self._power.reshape(len(self._power), -1)
        active = _gate(power, self._floor, 2 * tiles, bins)
        tiles, bins = tiles[active], bins[active]
        half = power.shape[1] // 2
        signed = (bins - BINS // 2 + half) % power.shape[1] - half
        return tiles * TILE / self._channels.rate, signed * self.bin_hz

    def _oldest_frame(self) -> int:
        return -(-self._lookback.oldest // FRAME)

    def _measure(self) -> None:
        rows, channels = np.divmod(np.flatnonzero(self._stale), self._channels.count)
        self._stale[:] = False
        frames = _unwrap(rows, self._frames, len(self._stale))
        scale = 1 / (self._channels.rate * BIT_S)
        for parity, filters in enumerate(_FILTERS):
            chosen = np.flatnonzero(channels % 2 == parity)
            for first in range(0, len(chosen), _BATCH):
                part = chosen[first : first + _BATCH]
                samples = self._lookback.read(channels[part], frames[part] * FRAME, FRAME + _HOP)
                halves = samples.view(np.float32).reshape(-1, 2 * _HOP) @ filters
                summed = _sum_power(halves.reshape(len(part), -1, 4 * BINS))
                self._power[rows[part], channels[part]] = summed * scale

    def _estimate_floor(self, end: int) -> None:
        first = max(end - _FLOOR_FRAMES, self._oldest_frame())
        frames = np.arange(first, end, max((end - first) // 24, 1))
        cells = self._power[frames % len(self._power), :, ::2]
        cells = cells[cells.any(axis=(1, 2))]
        if not len(cells):
            return
        values = cells.transpose(1, 0, 2).reshape(self._channels.count, -1)
        quartiles = np.sort(values, axis=1)[:, values.shape[1] // 4]
        around = np.sort([np.roll(quartiles, shift) for shift in range(-2, 3)], axis=0)
        least = max(float(values.max()) * _DYNAMIC_RANGE, 1e-18)
        self._floor = np.maximum(around[2] / _FLOOR_QUARTILE, least).astype(np.float32)


def _unwrap(rows: Array, end: int, size: int) -> Array:
    """Rows of a ring, as the latest numbers before `end` that they stand for."""
    return np.asarray(end - 1 - (end - 1 - rows) % size)


@float_kernel
def _mark(cells: Array, firsts: Array, ends: Array, lows: Array, highs: Array) -> None:
    for box in range(len(firsts)):
        for row in range(firsts[box], ends[box]):
            for column in range(lows[box], highs[box]):
                cells[row % len(cells), column % cells.shape[1]] = True


@float_kernel
def _sum_power(halves: Array) -> Array:
    out = np.empty((len(halves), BINS), np.float32)
    total = np.empty(2 * BINS, np.float32)
    for cell in range(len(halves)):
        total[:] = 0
        for hop in range(FRAME // _HOP):
            for part in range(2 * BINS):
                value = halves[cell, hop, part] + halves[cell, hop + 1, 2 * BINS + part]
                total[part] += value * value
        for b in range(BINS):
            out[cell, b] = total[2 * b] + total[2 * b + 1]
    return out


@float_kernel
def _gate(power: Array, floor: Array, frames: Array, bins: Array) -> Array:
    """A header raises the power at both its ends, as a fragment cannot, and is no mere skirt."""
    active = np.zeros(len(frames), np.bool_)
    size, width = power.shape
    rows, known = np.empty(2 * _HEADER_FRAMES + 2, np.int64), -1
    for cell in range(len(frames)):
        if frames[cell] != known:
            known = frames[cell]
            for i in range(len(rows)):
                rows[i] = (known - _HEADER_FRAMES + i) % size
        b = bins[cell]
        noise = floor[b // BINS]
        for i in range(2):
            early = (power[rows[i], b] + power[rows[i + 1], b]) / 2
            late = (power[rows[i + 5], b] + power[rows[i + 6], b]) / 2
            if min(early, late) < _ENDS_OVER_FLOOR * noise:
                continue
            first, second, third = power[rows[i + 2]], power[rows[i + 3]], power[rows[i + 4]]
            middle = first[b] + second[b] + third[b]
            if (2 * early + middle + 2 * late) / 7 < _OVER_FLOOR * noise:
                continue
            if min(early, late) < _ENDS_UNDER_MIDDLE * min(first[b], second[b], third[b]):
                continue
            is_skirt = False
            for away in range(-3, 4):
                other = (b + away) % width
                least = _UNDER_NEXT if abs(away) == 1 else _UNDER_NEAR
                is_skirt |= middle < least * (first[other] + second[other] + third[other])
            active[cell] |= not is_skirt
    return active
