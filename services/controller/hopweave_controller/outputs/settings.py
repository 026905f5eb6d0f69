"""Which network servers to feed, as the user wrote it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.service.address import Address
from hopweave_controller.outputs.backlog import CATCH_UP_SPEED
from hopweave_controller.outputs.chirpstack_sender import ChirpStackSender
from hopweave_controller.outputs.gateway_stats import INTERVAL_S
from hopweave_controller.outputs.network_servers import NetworkServers, Sender
from hopweave_controller.outputs.semtech_sender import SemtechSender


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    chirpstack: str | None = None
    chirpstack_broker: str | None = field(default=None, repr=False)
    chirpstack_ca_file: Path | None = None
    chirpstack_cert_file: Path | None = None
    chirpstack_key_file: Path | None = None
    semtech_udp: str | None = None
    semtech_codr: str = "4/6"
    stats_interval_s: float = INTERVAL_S
    catch_up_speed: float = CATCH_UP_SPEED

    def outputs(self, own_broker: Broker) -> list[NetworkServers]:
        """Empty if none is on, so that the controller then does no work for them."""
        if not (self.stats_interval_s == 0 or 1 <= self.stats_interval_s <= 86_400):
            raise HopweaveError("--stats-interval-s takes 1 to 86400, or 0 for no statistics")
        if not 1.1 <= self.catch_up_speed <= 1000:
            raise HopweaveError("--catch-up-speed takes 1.1 to 1000")
        senders = list(self._senders(own_broker))
        return [NetworkServers(senders)] if senders else []

    def _senders(self, own_broker: Broker) -> Iterator[Sender]:
        # A URL in the wrong place may hold a password, so these errors do not quote it.
        broker = self._other_broker() or own_broker
        timing = {"stats_interval_s": self.stats_interval_s, "catch_up_speed": self.catch_up_speed}
        if self.chirpstack:
            if "@" in self.chirpstack:
                raise HopweaveError("--chirpstack takes a topic prefix, such as eu868")
            yield ChirpStackSender(broker, self.chirpstack, **timing)
        if text := self.semtech_udp:
            if not set(text).isdisjoint("@/") or not (server := Address.parse(text)).port:
                raise HopweaveError("--semtech-udp takes HOST:PORT, such as 127.0.0.1:1700")
            yield SemtechSender(server, two_thirds=self.semtech_codr, **timing)

    def _other_broker(self) -> Broker | None:
        ca, cert, key = self.chirpstack_ca_file, self.chirpstack_cert_file, self.chirpstack_key_file
        if not self.chirpstack_broker:
            if ca or cert or key:
                raise HopweaveError("ChirpStack's certificates need --chirpstack-broker")
            return None
        if not self.chirpstack:
            raise HopweaveError("--chirpstack-broker needs --chirpstack, the region's topic prefix")
        if key and not cert:
            raise HopweaveError("--chirpstack-key-file needs --chirpstack-cert-file")
        try:
            return Broker.parse(self.chirpstack_broker, ca_file=ca, cert_file=cert, key_file=key)
        except HopweaveError as error:
            raise HopweaveError(f"--chirpstack-broker: {error}") from error
