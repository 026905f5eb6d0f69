"""What a sweep simulates."""

from dataclasses import dataclass
from typing import Self

from hopweave.errors import HopweaveError
from hopweave.phy.data_rates import DATA_RATES, DataRate, data_rate
from hopweave.phy.payload import PayloadCode, payload_code
from hopweave_lab.model import Network
from hopweave_lab.studies.capacity.geometry import FixedSites, Geometry, PoissonPlane
from hopweave_sim.channel.link import LinkBudget, Thresholds
from hopweave_sim.layout import place_gateways
from hopweave_sim.scenario import Scenario

_MIN_PACKETS, _MAX_PACKETS = 100, 10_000_000


@dataclass(frozen=True, kw_only=True)
class Experiment:
    data_rate: DataRate
    payload_bytes: int
    link: LinkBudget
    geometry: Geometry
    packets: int
    seed: int
    redraw_gateways: bool = False
    """Pool each fragment over a layout of its own, as the paper's closed form assumes."""

    @classmethod
    def on_the_plane(
        cls, network: Network, *, packets: int, seed: int, redraw_gateways: bool = False
    ) -> Self:
        thresholds = Thresholds(
            header_interference_db=network.header_threshold_db,
            fragment_interference_db=network.fragment_threshold_db,
        )
        return cls(
            data_rate=network.data_rate,
            payload_bytes=network.payload_bytes,
            link=LinkBudget(path_loss_exponent=network.path_loss_exponent, thresholds=thresholds),
            geometry=PoissonPlane(),
            packets=packets,
            seed=seed,
            redraw_gateways=redraw_gateways,
        )

    @classmethod
    def in_scenario(cls, scenario: Scenario, *, packets: int) -> Self:
        traffic = scenario.traffic
        rate = data_rate(traffic.data_rate)
        # A replayed log has no one data rate, and the default may be another region's.
        if traffic.region and "data_rate" not in traffic.model_fields_set:
            rate = next(each for each in DATA_RATES.values() if each.region == traffic.region)
        return cls(
            data_rate=rate,
            payload_bytes=traffic.payload_bytes,
            link=scenario.link,
            geometry=FixedSites(place_gateways(scenario.gateways, scenario.seed)),
            packets=packets,
            seed=scenario.seed,
        )

    def __post_init__(self) -> None:
        if not _MIN_PACKETS <= self.packets <= _MAX_PACKETS:
            raise HopweaveError(
                f"a sweep takes {_MIN_PACKETS} to {_MAX_PACKETS:,} packets, not {self.packets}"
            )
        if self.seed < 0:
            raise HopweaveError(f"the seed must be zero or more, not {self.seed}")

    @property
    def code(self) -> PayloadCode:
        return payload_code(self.payload_bytes, self.data_rate.coding_rate)

    @property
    def network(self) -> Network:
        """The same packets and thresholds, for the closed forms."""
        return Network(
            data_rate=self.data_rate,
            payload_bytes=self.payload_bytes,
            path_loss_exponent=self.link.path_loss_exponent,
            header_threshold_db=self.link.thresholds.header_interference_db,
            fragment_threshold_db=self.link.thresholds.fragment_interference_db,
        )

    @property
    def layout(self) -> str:
        if isinstance(self.geometry, FixedSites):
            return "scenario"
        return "per_fragment" if self.redraw_gateways else "per_packet"
