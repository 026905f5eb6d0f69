"""From bursts to samples: GMSK as SX126x chips send it.

A one is the higher frequency. The bit clock runs on through the hops, and each hop falls inside
the first lead bit of the next burst, with the power off for a third of a millisecond.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array, float_kernel
from hopweave.phy.frame import BIT_US, HEADER_BURST_BITS, SLOT_HZ
from hopweave.phy.packet import AirPacket
from hopweave.phy.sync_word import LORAWAN_SYNC_WORD, SYNC_AT, sync_bits

BIT_S = BIT_US / 1e6
PREAMBLE_S = 5.75e-3
"""The plain carrier that opens a packet."""
POWER_OFF, POWER_ON = 0.55, 0.71
"""Where in a bit the power goes and comes back, for a hop."""

_RAMP_BITS = 0.15e-3 / BIT_S
_SIGMA_BITS = math.sqrt(math.log(2)) / (2 * math.pi)
_TABLE_STEPS = 512
_PADDING = 5
# The phase is worked out this often, and is taken to be linear in between.
_KNOTS_HZ = 32 / BIT_S


class Burst(NamedTuple):
    """One burst as it reaches an antenna."""

    bits: Array
    start_s: float
    """The start of its first lead bit."""
    frequency_hz: float
    """At its middle, from the centre of the samples."""
    gain: complex = 1
    drift_hz_s: float = 0
    stretch: float = 0
    """How much too fast the bit clock runs: 1e-6 for 1 ppm."""
    opens: bool = False
    """Whether it is the first of its packet, and so follows the plain carrier."""
    closes: bool = False
    """Whether it is the last of its packet, and so ends within its last bit."""

    @property
    def span_s(self) -> tuple[float, float]:
        """From when to when it has any power."""
        on, off = self._edges()
        bit_s = BIT_S / (1 + self.stretch)
        return self.start_s + (on - _RAMP_BITS) * bit_s, self.start_s + (off + _RAMP_BITS) * bit_s

    def _edges(self) -> tuple[float, float]:
        on = -PREAMBLE_S / BIT_S if self.opens else POWER_ON
        return on, len(self.bits) - self.closes + POWER_OFF


def _phase_table() -> Array:
    """A bit's frequency pulse is a rectangle through the Gaussian filter. This is its integral."""
    times = np.arange(4 * _TABLE_STEPS + 2) / _TABLE_STEPS - 2
    scaled = times / _SIGMA_BITS / math.sqrt(2)
    below = np.array([math.erfc(-value) / 2 for value in scaled.tolist()])
    ramp = times * below + _SIGMA_BITS * np.exp(-(scaled**2)) / math.sqrt(2 * math.pi)
    return np.asarray(ramp[_TABLE_STEPS:] - ramp[:-_TABLE_STEPS])


_PHASE_STEP = _phase_table()


def phase_step(time_bits: Array) -> Array:
    """How much of its quarter turn a bit centred on time zero has made: from 0 to 1."""
    times = np.arange(len(_PHASE_STEP)) / _TABLE_STEPS - 1.5
    return np.asarray(np.interp(time_bits, times, _PHASE_STEP))


def packet_bursts(
    packet: AirPacket,
    *,
    start_s: float,
    centre_hz: float,
    gains: Sequence[complex] | Array,
    drift_hz_s: float = 0,
    stretch: float = 0,
    sync_word: int = LORAWAN_SYNC_WORD,
) -> list[Burst]:
    """A packet whose first fragment starts at `start_s`, when its channel is at `centre_hz`.

    One crystal drives a device's carrier, hops and bits, so `stretch` scales the last two.
    """
    bursts = []
    rows = zip(packet.bursts, packet.slots, packet.offsets_us, gains, strict=True)
    for number, (bits, slot, offset_us, gain) in enumerate(rows):
        if len(bits) == HEADER_BURST_BITS:
            bits = bits.copy()
            bits[SYNC_AT] = sync_bits(sync_word)
        offset_s = offset_us / 1e6 / (1 + stretch)
        drifted_hz = drift_hz_s * (offset_s + len(bits) * BIT_S / 2)
        bursts.append(
            Burst(
                bits=bits,
                start_s=start_s + offset_s,
                frequency_hz=centre_hz + slot * SLOT_HZ * (1 + stretch) + drifted_hz,
                gain=gain,
                drift_hz_s=drift_hz_s,
                stretch=stretch,
                opens=number == 0,
                closes=number == len(packet.bursts) - 1,
            )
        )
    return bursts


def add_burst(samples: Array, sample_rate: float, burst: Burst, first_s: float = 0) -> None:
    """Add the part of a burst that falls within complex64 samples that begin at `first_s`."""
    begin_s, end_s = burst.span_s
    first = max(math.ceil((begin_s - first_s) * sample_rate), 0)
    last = min(math.ceil((end_s - first_s) * sample_rate), len(samples))
    if first >= last:
        return
    _add(
        samples[first:last],
        np.ascontiguousarray(burst.bits, np.uint8),
        _PHASE_STEP,
        float(first_s - burst.start_s + first / sample_rate),
        1 / sample_rate,
        max(int(sample_rate / _KNOTS_HZ), 1),
        (1 + burst.stretch) / BIT_S,
        float(burst.frequency_hz),
        float(burst.drift_hz_s),
        complex(burst.gain),
        *burst._edges(),
    )


@float_kernel
def _add(
    out: Array,
    bits: Array,
    table: Array,
    first_s: float,
    step_s: float,
    stride: int,
    bit_rate: float,
    frequency_hz: float,
    drift_hz_s: float,
    gain: complex,
    on: float,
    off: float,
) -> None:
    middle_s = len(bits) * BIT_S / 2
    # Plain carrier before, and the next burst's lead bits after.
    signs, settled = np.zeros(len(bits) + 2 * _PADDING), np.zeros(len(bits) + 2 * _PADDING)
    for k in range(len(bits) + _PADDING):
        signs[_PADDING + k] = 1 if k < len(bits) and bits[k] else -1
    for k in range(2, len(signs)):
        settled[k] = settled[k - 1] + signs[k - 2]
    knots = np.empty((len(out) + stride - 1) // stride + 1)
    for knot in range(len(knots)):
        time_s = first_s + knot * stride * step_s
        place = time_s * bit_rate + _PADDING
        k = int(place)
        within = (place - k) * _TABLE_STEPS
        row = int(within)
        quarters = settled[k]
        for back in range(3):
            low, high = table[row + back * _TABLE_STEPS], table[row + back * _TABLE_STEPS + 1]
            quarters += signs[k + 1 - back] * (low + (within - row) * (high - low))
        turns = frequency_hz * time_s + drift_hz_s / 2 * (time_s - middle_s) ** 2
        knots[knot] = turns + quarters / 4
    turn = 1 + 0j
    for knot in range(len(knots) - 1):
        angle = np.float32(2 * np.pi * (knots[knot] - np.rint(knots[knot])))
        value = gain * complex(np.cos(angle), np.sin(angle))
        if stride > 1:
            angle = np.float32(2 * np.pi * (knots[knot + 1] - knots[knot]) / stride)
            turn = complex(np.cos(angle), np.sin(angle))
        for n in range(knot * stride, min((knot + 1) * stride, len(out))):
            place = (first_s + n * step_s) * bit_rate
            level = min(max(min(place - on, off - place) / _RAMP_BITS + 0.5, 0.0), 1.0)
            out[n] += complex(value.real * level, value.imag * level)
            value *= turn
