"""`hopweave compose`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hopweave.errors import HopweaveError
from hopweave_lab.commands.run import Overrides, ScenarioFile


def _port(purpose: str) -> Any:
    return typer.Option(min=1, max=65535, help=f"The loopback port {purpose}.")


def compose(
    scenario: ScenarioFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The lab's folder.")],
    overrides: Overrides = None,
    broker_port: Annotated[int, _port("for MQTT clients with a password")] = 8883,
    gateway_port: Annotated[int, _port("for gateways, which have certificates")] = 8884,
    dashboard_port: Annotated[int, _port("of the dashboard")] = 7780,
) -> None:
    """Write a Docker Compose lab for a scenario, with its own credentials.

    Example: hopweave compose city.toml --out lab
    """
    from hopweave_lab.network.compose.folder import write_lab
    from hopweave_lab.network.compose.services import Ports

    if len({broker_port, gateway_port, dashboard_port}) < 3:
        raise HopweaveError("the three ports must differ")
    ports = Ports(broker=broker_port, gateways=gateway_port, dashboard=dashboard_port)
    containers = write_lab(scenario, overrides or (), out, ports)
    typer.echo(f"Wrote {out / 'compose.yaml'}, with {containers} containers. Once they are up:")
    typer.echo(f" Dashboard: http://127.0.0.1:{dashboard_port}/")
    typer.echo(f" Traffic:   . {out / 'credentials/client.sh'} && hopweave watch")
