"""A sample packet as a radio has it when it is too weak to decode."""

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import HEADER_BURST_BITS
from hopweave.wire.soft import SLOT_GAIN_DB, SYMBOLS, Replicas, SoftValues, pack_llrs
from hopweave_lab.harness.sample import SamplePacket
from hopweave_sim.channel import soft


def weak_fragments(packet: SamplePacket, number: int, snr_db: float, seed: int) -> SoftValues:
    """`snr_db` is Es/N0."""
    bursts = packet.bursts(countdowns=())
    bits, sinr = np.unpackbits(bursts.bits, axis=1, count=SYMBOLS), _sinr(snr_db, len(bursts))
    symbols = soft.symbols_of(bits, bursts.bit_count, sinr, _keys(seed, len(bursts)))
    return SoftValues.of_symbols(np.full(len(bits), number), np.arange(len(bits)), sinr, symbols)


def weak_replica(packet: SamplePacket, countdown: int, snr_db: float, seed: int) -> Replicas:
    burst = packet.bursts(countdowns=[countdown], numbers=())
    bits = np.unpackbits(burst.bits, axis=1, count=HEADER_BURST_BITS)
    llrs = pack_llrs(soft.replica_llrs(bits, _sinr(snr_db, 1), _keys(seed, 1)))
    level_db = np.array([round(snr_db - SLOT_GAIN_DB)])
    return Replicas(burst.start_us, burst.frequency_hz, burst.rssi_dbm, level_db, llrs)


def _sinr(snr_db: float, count: int) -> Array:
    return np.full(count, 10 ** (snr_db / 10))


def _keys(seed: int, count: int) -> Array:
    return np.random.default_rng(seed).integers(2**64, size=count, dtype=np.uint64)
