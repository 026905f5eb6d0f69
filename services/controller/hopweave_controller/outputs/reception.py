"""What a network server is told of one packet at one gateway."""

from typing import NamedTuple

from hopweave.phy.data_rates import DataRate

_NOMINAL_WIDTH_KHZ = {280: 137, 688: 336, 3120: 1523}


class Reception(NamedTuple):
    gateway_eui: int
    payload: bytes
    data_rate: DataRate
    channel_hz: int
    end_us: int
    """When the packet ended by this gateway's clock, since 1970 UTC."""
    rssi_dbm: int
    snr_db: float
    frequency_offset_hz: int | None = None
    """How far above the channel's centre it was measured to be."""

    @property
    def counter_us(self) -> int:
        """The 32-bit counter from which a server times its downlinks."""
        return self.end_us % 2**32


def width_khz(rate: DataRate) -> int:
    """The channel's width as the Regional Parameters round it. Servers match on it exactly."""
    return _NOMINAL_WIDTH_KHZ[rate.width_slots]
