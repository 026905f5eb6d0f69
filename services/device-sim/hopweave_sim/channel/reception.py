"""What the gateways make of a batch of packets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hopweave.arrays import Array
from hopweave.wire.soft import SLOT_GAIN_DB
from hopweave_sim.channel.field import draw_fading
from hopweave_sim.channel.link import LinkBudget, from_db
from hopweave_sim.layout import Gateways
from hopweave_sim.seeding import Stream, generator
from hopweave_sim.traffic.packets import Packets, Transmissions


@dataclass(frozen=True, kw_only=True)
class Signals:
    """A batch as it reaches the antennas, before anything disturbs it."""

    packets: Packets
    bursts: Transmissions
    distance_m: Array
    """[packets, gateways]"""
    mean_mw: Array
    """[packets, gateways]"""
    power_mw: Array
    """After fading: float32 [bursts, gateways]."""

    @classmethod
    def of(cls, packets: Packets, gateways: Gateways, link: LinkBudget, seed: int) -> "Signals":
        bursts = Transmissions.of(packets)
        distance_m = gateways.distances_m(packets.x_m, packets.y_m)
        mean_mw = from_db(link.mean_rssi_dbm(distance_m, packets.tx_power_dbm[:, None]))
        rng = generator(seed, Stream.FADING, packets.index)
        power_mw = draw_fading(rng, (len(bursts), len(gateways)))
        power_mw *= mean_mw.astype(np.float32).take(bursts.packet, axis=0)
        return cls(
            packets=packets,
            bursts=bursts,
            distance_m=distance_m,
            mean_mw=mean_mw,
            power_mw=power_mw,
        )


@dataclass(frozen=True)
class Chunk:
    """A batch of packets, with the fate of every one of its bursts at every gateway."""

    signals: Signals
    needed_mw: Array
    """The power that each burst had to reach: [bursts, gateways]."""

    @property
    def packets(self) -> Packets:
        return self.signals.packets

    @property
    def bursts(self) -> Transmissions:
        return self.signals.bursts

    @cached_property
    def heard(self) -> Array:
        """bool [bursts, gateways]"""
        return np.asarray(self.signals.power_mw >= self.needed_mw)

    def levels(self, burst: Array, gateway: Array, link: LinkBudget) -> tuple[Array, Array]:
        """The RSSI in dBm and the SNR in dB of these receptions.

        The SNR is on a network server's scale: the threshold against noise plus the margin by
        which the burst was heard, and never more than the receiver's own noise allows.
        """
        tiny = np.finfo(np.float32).tiny
        rssi_dbm = 10 * np.log10(np.maximum(self.signals.power_mw[burst, gateway], tiny))
        margin_db = rssi_dbm - 10 * np.log10(np.maximum(self.needed_mw[burst, gateway], tiny))
        threshold_db = link.thresholds.noise_db(self.bursts.is_header[burst])
        # Where noise is off, a burst may be heard from below the noise floor.
        ceiling_db = np.maximum(rssi_dbm - link.noise_floor_dbm, threshold_db)
        return rssi_dbm, np.minimum(threshold_db + margin_db, ceiling_db)


@dataclass(frozen=True)
class SoftChunk(Chunk):
    """Under soft reception. `heard` is still what clears the threshold."""

    sinr: Array
    """Es/N0: float32 [bursts, gateways]."""
    keys: Array
    """uint64 [bursts, gateways]. They decide the noise: see `soft`."""

    def levels(self, burst: Array, gateway: Array, link: LinkBudget) -> tuple[Array, Array]:
        sinr_db = 10 * np.log10(np.maximum(self.sinr[burst, gateway], 1e-9))
        return super().levels(burst, gateway, link)[0], sinr_db - SLOT_GAIN_DB
