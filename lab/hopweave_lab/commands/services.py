"""Each service defines its own command line. It is only mounted here."""

import typer

from hopweave_controller.cli import controller
from hopweave_gateway.cli import gateway
from hopweave_sim.cli import device_sim


def register(app: typer.Typer) -> None:
    for command in (controller, device_sim, gateway):
        app.command(rich_help_panel="Services")(command)
