"""What a radio would report of the bursts that it heard. Here they lose their labels."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import BIT_US, HEADER_BURST_BITS, SLOT_HZ
from hopweave.phy.header import with_countdown
from hopweave.phy.header_coding import encode_headers
from hopweave.phy.payload import encode_payloads
from hopweave.wire.feed import BURST_BYTES, Bursts, fragment_burst_bits
from hopweave.wire.soft import SYMBOLS, pack_llrs
from hopweave.wire.table import Table, column
from hopweave_sim.channel.reception import Chunk, SoftChunk
from hopweave_sim.clocks import drifted_us
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.simulation import Simulation

if TYPE_CHECKING:
    from hopweave_sim.feed.soft_radio import SoftRadios

_CLEAN_SOFT_BIT = 32
_SATURATION_DBM = -10
_FLAWLESS_SINR = 16
"""One bit in ten million would be wrong."""


@dataclass(eq=False)
class Receptions(Table):
    """Bursts at gateways, in true time from the start of the run."""

    gateway: Array = column("<i4")
    end_us: Array = column("<i8")
    frequency_hz: Array = column("<u4")
    bit_count: Array = column("u1")
    rssi_dbm: Array = column("<i2")
    snr_db: Array = column("i1")
    bits: Array = column(f"({BURST_BYTES},)u1")
    llrs: Array | None = column("(40,)u1", optional=True)
    """Only a replica that was detected and not decoded has any."""


def demodulate(
    simulation: Simulation, chunk: Chunk, radios: "SoftRadios | None" = None
) -> Receptions:
    """`radios` are told of all that was on the air, so that they can be asked about it."""
    sent = _encode(chunk, simulation.payloads(chunk.packets))
    if not isinstance(chunk, SoftChunk):
        return _receive(simulation, chunk, chunk.heard, sent)
    if radios:
        radios.remember(chunk, sent)
    return _receive_softly(simulation, chunk, sent)


def _receive_softly(simulation: Simulation, chunk: SoftChunk, sent: Array) -> Receptions:
    """Unasked, a radio finds replicas by their sync word, and fragments that stand out."""
    from hopweave_sim.channel import soft

    is_header, given = chunk.bursts.is_header, chunk.heard.copy()
    undecoded = np.zeros_like(given)
    fates = soft.replica_fates(chunk.sinr[is_header], chunk.keys[is_header])
    given[is_header], undecoded[is_header] = fates[0] | fates[1], fates[1]
    heard = _receive(simulation, chunk, given, sent)
    sinr, keys = chunk.sinr[given], chunk.keys[given]

    rows = np.flatnonzero((heard.bit_count < HEADER_BURST_BITS) & (sinr < _FLAWLESS_SINR))
    bits = np.unpackbits(heard.bits[rows], axis=1, count=SYMBOLS)
    decided = np.packbits(soft.hard_bits(bits, heard.bit_count[rows], sinr[rows], keys[rows]), 1)
    heard.bits[rows, : decided.shape[1]] = decided

    rows = np.flatnonzero(undecoded[given])
    bits = np.unpackbits(heard.bits[rows], axis=1, count=HEADER_BURST_BITS)
    heard.llrs = np.zeros((len(heard), 40), np.uint8)
    heard.llrs[rows] = pack_llrs(soft.replica_llrs(bits, sinr[rows], keys[rows]))
    heard.bits[rows] = 0
    return heard


def _receive(simulation: Simulation, chunk: Chunk, given: Array, sent: Array) -> Receptions:
    bursts = chunk.bursts
    burst, gateway = np.nonzero(given)
    rssi_dbm, snr_db = chunk.levels(burst, gateway, simulation.link)
    end_us, frequency_hz = _estimate(simulation, chunk, burst, gateway)
    return Receptions(
        gateway=gateway.astype(np.int32),
        end_us=end_us,
        frequency_hz=frequency_hz,
        bit_count=((bursts.end_us - bursts.start_us) // BIT_US).astype(np.uint8)[burst],
        rssi_dbm=np.minimum(np.rint(rssi_dbm), _SATURATION_DBM).astype(np.int16),
        snr_db=np.clip(np.rint(snr_db), -127, 127).astype(np.int8),
        bits=sent[burst],
    )


def _estimate(
    simulation: Simulation, chunk: Chunk, burst: Array, gateway: Array
) -> tuple[Array, Array]:
    """The ends and the frequencies that radios measure for these receptions."""
    packets, bursts, settings = chunk.packets, chunk.bursts, simulation.scenario.gateways
    end_us, sent_hz = bursts.end_us, packets.channel_hz[bursts.packet] + bursts.slot * SLOT_HZ
    if packets.carrier_error_ppm is not None and bursts.error_hz is not None:
        # The crystal that makes the carrier also times the bits.
        elapsed_us = end_us - packets.payload_start_us[bursts.packet]
        end_us = end_us - drifted_us(packets.carrier_error_ppm[bursts.packet], elapsed_us)
        sent_hz += bursts.error_hz
    end_us = end_us[burst]
    frequency_hz = sent_hz[burst] * (1 + simulation.clocks.carrier_error_ppm[gateway] / 1e6)
    if settings.timing_noise_us or settings.frequency_noise_hz:
        rng = generator(simulation.scenario.seed, Stream.ESTIMATES, packets.index)
        end_us += np.rint(rng.normal(0, settings.timing_noise_us, len(burst))).astype(np.int64)
        frequency_hz += rng.normal(0, settings.frequency_noise_hz, len(burst))
    return end_us, np.rint(frequency_hz).astype(np.uint32)


def _encode(chunk: Chunk, payloads: list[bytes]) -> Array:
    """The bits of every burst that was sent: uint8 [bursts, 15]."""
    packets, bursts = chunk.packets, chunk.bursts
    bits = np.empty((len(bursts), BURST_BYTES), np.uint8)
    headers = np.flatnonzero(bursts.is_header)
    words = with_countdown(packets.word[bursts.packet[headers]], -1 - bursts.number[headers])
    bits[headers] = np.packbits(encode_headers(words), axis=1)
    for length, coding_rate, replicas, rows in packets.by_shape():
        joined = np.frombuffer(b"".join(payloads[row] for row in rows.tolist()), np.uint8)
        fragments = encode_payloads(joined.reshape(-1, length), coding_rate)
        places = bursts.first[rows, None] + replicas + np.arange(fragments.shape[1])
        bits[places.ravel()] = fragment_burst_bits(fragments.ravel())
    return bits


def with_bit_noise(
    bursts: Bursts, rng: np.random.Generator, *, bit_error_rate: float, soft_bits: bool
) -> Bursts:
    """Add to each bit the Gaussian noise that turns that share of them."""
    if not bit_error_rate and not soft_bits:
        return bursts
    sent = np.unpackbits(bursts.bits, axis=1, count=HEADER_BURST_BITS)
    exists = np.arange(HEADER_BURST_BITS) < bursts.bit_count[:, None]
    level = sent[exists].astype(np.float32) * 2 - 1
    if bit_error_rate:
        deviation = -1 / NormalDist().inv_cdf(bit_error_rate)
        level += deviation * rng.standard_normal(len(level), dtype=np.float32)
    soft = np.zeros(sent.shape, np.int8)
    # At least 1, so that a soft bit always agrees with its hard one.
    soft[exists] = np.copysign(np.clip(np.rint(np.abs(level) * _CLEAN_SOFT_BIT), 1, 127), level)
    return replace(
        bursts, bits=np.packbits(soft > 0, axis=1), soft_bits=soft if soft_bits else None
    )
