"""The parts of a scenario that concern the network. None of them changes what is on the air."""

from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_serializer, model_validator

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.policy import (
    LOOKBACK_MS,
    MAX_TOLERANCE_MS,
    TOLERANCE_MS,
    WINDOW_MS,
    Policy,
)
from hopweave.service.address import Address
from hopweave.wire.topics import check_prefix
from hopweave_sim.scenario.section import Section

_AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


class Forwarding(Section):
    policy: Annotated[Policy, _AnyCase] = Policy.BROADCAST
    lookback_ms: int = Field(default=LOOKBACK_MS, ge=0, le=LOOKBACK_MS)
    window_ms: int = Field(default=WINDOW_MS, ge=0, le=1000)
    tolerance_ms: float = Field(default=TOLERANCE_MS, gt=0, le=MAX_TOLERANCE_MS)
    soft: bool = True
    """Pool soft values, wherever a radio gives them. The literal policy never does."""
    controllers: int = Field(default=1, ge=1, le=16)


class Backhaul(Section):
    delay_ms: float = Field(default=0, ge=0, le=1500)


def _check_server(text: str) -> None:
    if not Address.parse(text).port or not set(text).isdisjoint("@/ "):
        raise HopweaveError("not a server's address")


def _checked_by(check: Callable[[str], object], form: str) -> BeforeValidator:
    """Empty text is as good as none. The error does not quote the value: it may hold a password."""

    def validate(value: object) -> object:
        with suppress(HopweaveError):
            if value is None or (isinstance(value, str) and not value.strip()):
                return None
            if isinstance(value, str):
                check(value.strip())
                return value
        raise ValueError(f"write {form}")

    return BeforeValidator(validate)


_Prefix = _checked_by(check_prefix, "a topic prefix of letters, digits and _.-/, such as eu868")
_BrokerUrl = _checked_by(
    Broker.parse, "mqtt:// or mqtts://HOST:PORT, with any USER:PASSWORD@ percent-encoded"
)
_Server = _checked_by(_check_server, "HOST:PORT, such as 127.0.0.1:1700")


class Output(Section):
    chirpstack: Annotated[str | None, _Prefix] = None
    """The topic prefix of a ChirpStack region, such as "eu868"."""
    chirpstack_broker: Annotated[str | None, _BrokerUrl] = Field(default=None, repr=False)
    """Its broker's URL, if that is not Hopweave's."""
    semtech_udp: Annotated[str | None, _Server] = None
    semtech_codr: Literal["2/3", "4/6"] = "4/6"
    """How rate 2/3 is spelt."""

    @field_serializer("chirpstack_broker", when_used="json-unless-none")
    def _without_credentials(self, url: str) -> str:
        """The JSON form is the one that is shown and stored."""
        return str(Broker.parse(url))

    @model_validator(mode="after")
    def _broker_has_a_prefix(self) -> Self:
        if self.chirpstack_broker and not self.chirpstack:
            raise ValueError("chirpstack_broker needs chirpstack, the region's topic prefix")
        return self


_FAULT_KEYS = {
    "kill": {"service"},
    "cut": set(),
    "jitter": {"jitter_ms"},
    "loss": {"loss"},
    "clock": {"error_ms", "gateway"},
}


class Fault(Section):
    kind: Annotated[Literal["kill", "cut", "jitter", "loss", "clock"], _AnyCase]
    at_s: float = Field(ge=0)
    for_s: float | None = Field(default=None, ge=0, le=3600)
    """How long it lasts. By default a killed service is back in 2 s, and other faults stay."""
    service: Annotated[
        Literal["controller", "gateway", "device-sim", "broker", "redis"] | None, _AnyCase
    ] = None
    gateway: int | None = Field(default=None, ge=0)
    """The gateway's place in the layout, from 0. Without it, a backhaul fault hits them all."""
    jitter_ms: float | None = Field(default=None, ge=0, le=1500)
    loss: float | None = Field(default=None, ge=0, le=0.5)
    error_ms: float | None = Field(default=None, ge=-1000, le=1000)

    @model_validator(mode="after")
    def _has_what_its_kind_needs(self) -> Self:
        needed = _FAULT_KEYS[self.kind] | ({"gateway"} if self.service == "gateway" else set())
        given: dict[str, Any] = self.model_dump(exclude_none=True)
        if missing := needed - given.keys():
            raise ValueError(f"a {self.kind} fault needs {' and '.join(sorted(missing))}")
        allowed = needed | {"kind", "at_s", "for_s"} | (set() if self.service else {"gateway"})
        if extra := given.keys() - allowed:
            raise ValueError(f"a {self.kind} fault takes no {' or '.join(sorted(extra))}")
        return self
