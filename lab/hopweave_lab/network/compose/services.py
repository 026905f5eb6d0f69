"""The Compose file, in what Compose 1.29 and Compose 2 have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hopweave.service.address import Address
from hopweave.wire.topics import format_eui
from hopweave_lab.network.compose.access import APPLICATION, CONTROLLER
from hopweave_lab.network.compose.credentials import BROKER, CERTIFICATE_PORT, PASSWORD_PORT, REDIS
from hopweave_sim.scenario import Scenario
from hopweave_sim.simulation import Simulation
from hopweave_sim.waveform.band import receiver_flags

_Service = dict[str, Any]

_HOME = "/var/lib/hopweave"
_RADIO_PORT, _MONITOR_PORT = 7700, 9100
_CONNECTING = {"connect_timeout_s": 0, "ca_file": "/credentials/ca.crt"}


@dataclass(frozen=True, kw_only=True)
class Ports:
    """On this machine's loopback."""

    broker: int
    gateways: int
    dashboard: int


def compose_file(
    simulation: Simulation,
    arguments: Sequence[str],
    *,
    controllers: int,
    ports: Ports,
) -> dict[str, Any]:
    """`arguments` give the scenario to a command in a container that has it under /scenario."""
    scenario = simulation.scenario
    gateways = zip(simulation.gateways.euis, _radios(simulation), strict=True)
    services = {
        BROKER: _service("broker", ["backhaul", "core", "edge"], credentials=BROKER)
        | _published((ports.broker, PASSWORD_PORT), (ports.gateways, CERTIFICATE_PORT)),
        REDIS: _service("redis", ["core"], f"redis:{_HOME}", credentials=REDIS, env_file=True),
        **{f"controller-{number}": _controller(scenario) for number in range(controllers)},
        **{f"gateway-{place}": _gateway(scenario, *each) for place, each in enumerate(gateways)},
        **_around_the_network(arguments, ports),
    }
    # Only a network that is not internal can publish ports or reach the outside.
    networks = {
        name: {"internal": name != "edge"} for name in ("radio", "backhaul", "core", "edge")
    }
    return {"services": services, "networks": networks, "volumes": {"redis": {}, "run": {}}}


def _controller(scenario: Scenario) -> _Service:
    sends_out = scenario.output.chirpstack_broker or scenario.output.semtech_udp
    networks = ["core", "edge"] if sends_out else ["core"]
    service = _service("controller", networks, credentials=CONTROLLER, env_file=True)
    return service | _environment(**_forwarding(scenario), **_CONNECTING)


def _radios(simulation: Simulation) -> list[list[str]]:
    """Each gateway's flags for its radio. It needs none for the radio feed."""
    count = len(simulation.gateways)
    if simulation.scenario.channel.model != "waveform":
        return [[]] * count
    return receiver_flags(
        simulation, [Address("device-sim", _RADIO_PORT + n) for n in range(count)]
    )


def _gateway(scenario: Scenario, eui: int, flags: list[str]) -> _Service:
    service = _service("gateway", ["radio", "backhaul"], credentials=format_eui(eui))
    if flags:
        service["command"] = ["hopweave", "gateway", *(flag.replace("$", "$$") for flag in flags)]
    return service | _environment(
        eui=format_eui(eui),
        **({} if flags else {"radio": f"device-sim:{_RADIO_PORT}"}),
        broker=f"mqtts://{BROKER}:{CERTIFICATE_PORT}",
        cert_file="/credentials/tls.crt",
        key_file="/credentials/tls.key",
        lookback_ms=scenario.forwarding.lookback_ms,
        **_forwarding(scenario),
        **_CONNECTING,
    )


def _around_the_network(arguments: Sequence[str], ports: Ports) -> dict[str, _Service]:
    """Only the simulator and the scorer are given the scenario."""
    truth = "./scenario:/scenario:ro", f"run:{_HOME}"
    literally = [word.replace("$", "$$") for word in arguments]
    epoch_file = f"{_HOME}/epoch"
    simulator = {
        "command": ["hopweave", "device-sim", *literally],
        "depends_on": {"scorer": {"condition": "service_healthy"}},
        **_environment(listen=f"0.0.0.0:{_RADIO_PORT}", epoch_file=epoch_file),
    }
    scorer = {
        "command": ["hopweave", "score", *literally, "--out", f"{_HOME}/results"],
        "restart": "on-failure",
        **_environment(epoch_file=epoch_file, **_CONNECTING),
    }
    dashboard = {
        "command": ["hopweave", "dashboard"],
        **_environment(listen=f"0.0.0.0:{_MONITOR_PORT}", **_CONNECTING),
        **_published((ports.dashboard, _MONITOR_PORT)),
    }
    listener: dict[str, Any] = {"credentials": APPLICATION, "env_file": True}
    return {
        "device-sim": _service("device-sim", ["radio"], *truth) | simulator,
        "scorer": _service("device-sim", ["edge"], *truth, **listener) | scorer,
        "dashboard": _service("device-sim", ["edge"], **listener) | dashboard,
    }


def _service(
    image: str,
    networks: list[str],
    *volumes: str,
    credentials: str | None = None,
    env_file: bool = False,
) -> _Service:
    own = [f"./credentials/{credentials}:/credentials:ro"] if credentials else []
    return {
        "image": f"hopweave/{image}",
        "restart": "unless-stopped",
        "cap_drop": ["ALL"],
        "networks": networks,
        "volumes": [*own, *volumes],
    } | ({"env_file": [f"./credentials/{credentials}/env"]} if env_file else {})


def _forwarding(scenario: Scenario) -> dict[str, Any]:
    return scenario.forwarding.model_dump(include={"policy", "soft", "window_ms", "tolerance_ms"})


def _environment(**settings: object) -> _Service:
    return {"environment": {f"HOPWEAVE_{k.upper()}": str(v) for k, v in settings.items()}}


def _published(*ports: tuple[int, int]) -> _Service:
    return {"ports": [f"127.0.0.1:{outer}:{inner}" for outer, inner in ports]}
