"""A whole scenario."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hopweave_sim.channel.link import LinkBudget
from hopweave_sim.scenario.network import Backhaul, Fault, Forwarding, Output
from hopweave_sim.scenario.radio import ChannelSettings, GatewaySettings, TrafficSettings
from hopweave_sim.scenario.section import Section

MAX_DURATION_S = 100_000_000
_MAX_PACKETS = 1_000_000_000
_DEFAULT_DURATION_S = 20.0


class Scenario(Section):
    version: Literal[1] = 1
    seed: int = Field(default=1, ge=0, lt=2**63)
    duration_s: float | None = Field(default=None, ge=1e-3, le=MAX_DURATION_S)
    """Unset, it depends on the traffic: `Simulation.duration_s` has the answer."""
    gateways: GatewaySettings = Field(default_factory=GatewaySettings)
    traffic: TrafficSettings = Field(default_factory=TrafficSettings)
    channel: ChannelSettings = Field(default_factory=ChannelSettings)
    forwarding: Forwarding = Forwarding()
    backhaul: Backhaul = Backhaul()
    output: Output = Field(default_factory=Output)
    faults: list[Fault] = Field(default_factory=list, max_length=1000)

    @property
    def poisson_duration_s(self) -> float:
        return self.duration_s or _DEFAULT_DURATION_S

    @property
    def link(self) -> LinkBudget:
        return LinkBudget(
            path_loss_exponent=self.channel.path_loss_exponent,
            thresholds=self.channel.thresholds_db,
            noise=self.channel.noise,
            tx_power_dbm=self.traffic.tx_power_dbm,
            path_loss_1km_db=self.channel.path_loss_1km_db,
            noise_figure_db=self.channel.noise_figure_db,
        )

    @model_validator(mode="after")
    def _ends(self) -> Self:
        packets = self.poisson_duration_s * self.traffic.packets_per_s
        if not self.traffic.file and packets > _MAX_PACKETS:
            raise ValueError(
                f"duration_s and traffic.packets_per_s make {packets:,.0f} packets, "
                f"and the limit is {_MAX_PACKETS:,}"
            )
        return self
