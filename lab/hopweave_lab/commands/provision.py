"""`hopweave provision`."""

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hopweave.errors import HopweaveError
from hopweave_lab.commands.run import Overrides

if TYPE_CHECKING:
    from hopweave_lab.provision.inventory import Inventory

_LABELS = {
    "DeviceProfile": "Profile",
    "Application": "Application",
    "Gateway": "Gateways",
    "Device": "Devices",
}


class Target(StrEnum):
    CHIRPSTACK = "chirpstack"
    THINGS_STACK = "things-stack"
    KEYS = "keys"


def _for_chirpstack(help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="For chirpstack", **more)


def _for_files(help: str, metavar: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="For things-stack and keys")


def provision(
    target: Annotated[Target, typer.Argument(help="Where to.", show_default=False)],
    scenario: Annotated[Path, typer.Argument(help="A scenario file.", show_default=False)],
    overrides: Overrides = None,
    origin: Annotated[
        str | None,
        typer.Option(metavar="LAT,LON", help="Where to put a layout that has only metres."),
    ] = None,
    server: Annotated[str | None, _for_chirpstack("Its API.", metavar="HOST:PORT")] = None,
    tenant: Annotated[
        str | None, _for_chirpstack("Needed if there are several.", metavar="NAME|ID")
    ] = None,
    application: Annotated[
        str, _for_chirpstack("The devices go here.", metavar="NAME")
    ] = "Hopweave",
    check_counters: Annotated[
        bool,
        _for_chirpstack(
            "Keep frame-counter validation: provision before each run.", "--check-counters"
        ),
    ] = False,
    tls: Annotated[bool, _for_chirpstack("The API is behind TLS.", "--tls")] = False,
    ca_file: Annotated[Path | None, _for_chirpstack("Use TLS, and trust this CA.")] = None,
    out: Annotated[Path | None, _for_files("The folder for the files.", "DIR")] = None,
    frequency_plan: Annotated[
        str | None, _for_files("The Things Stack's plan, if not the region's first.", "ID")
    ] = None,
) -> None:
    """Register a scenario's gateways and devices with a network server.

    chirpstack calls its API with the token in HOPWEAVE_CHIRPSTACK_TOKEN, and can be repeated.
    things-stack writes the files that it imports. keys writes plain JSON and CSV for any other.

    Example: hopweave provision chirpstack city.toml --server 127.0.0.1:8080
    """
    from hopweave_lab.network.run.exports.registry import write_registry
    from hopweave_lab.provision import things_stack
    from hopweave_lab.provision.inventory import Inventory, parse_degrees
    from hopweave_sim.scenario import load_scenario
    from hopweave_sim.simulation import Simulation

    if target is Target.CHIRPSTACK and (not server or out or frequency_plan):
        raise HopweaveError("chirpstack needs --server HOST:PORT, and writes no files")
    if target is not Target.CHIRPSTACK and (not out or server or tenant or check_counters):
        raise HopweaveError(f"{target} needs --out DIR, and calls no server")
    simulation = Simulation(load_scenario(scenario, overrides or ()))
    inventory = Inventory.of(simulation, parse_degrees(origin) if origin else None)

    if server:
        choices = {"tenant": tenant, "application": application, "check_counters": check_counters}
        _provision_chirpstack(inventory, server, tls, ca_file, choices)
    elif out:
        out.mkdir(parents=True, exist_ok=True)
        if target is Target.KEYS:
            write_registry(out, simulation.devices, simulation.gateways)
            typer.echo(f"Wrote {out / 'devices.json'} and {out / 'devices.csv'}")
            return
        things_stack.write_import_files(out, inventory, frequency_plan)
        typer.echo(
            f"Wrote {out / things_stack.GATEWAYS_FILE} and {out / things_stack.DEVICES_FILE}"
        )
    if simulation.gateways.latitude is None and not origin:
        typer.echo("These gateways have no degrees, so they lie around 0° 0°. --origin moves them.")


def _provision_chirpstack(
    inventory: "Inventory", server: str, tls: bool, ca_file: Path | None, choices: dict[str, Any]
) -> None:
    from hopweave_lab.terminal import progress_bar

    try:
        from hopweave_lab.provision import chirpstack
        from hopweave_lab.provision.chirpstack_client import TOKEN_VARIABLE, connected
    except ModuleNotFoundError as error:
        raise HopweaveError(
            f"this command needs {error.name}: install hopweave[chirpstack]"
        ) from None

    token = os.environ.get(TOKEN_VARIABLE, "")
    with connected(server, token, tls=tls, ca_file=ca_file) as client, progress_bar() as show:
        outcome = chirpstack.provision(client, inventory, show=show, **choices)
    for kind, changes in outcome.changes.items():
        counts = ", ".join(f"{count:,} {change}" for change, count in sorted(changes.items()))
        typer.echo(f"{_LABELS[kind] + ':':<13}{counts}")
    typer.echo(f"All devices are activated. Their events: application/{outcome.application_id}/#")
    if inventory.region == "EU868":
        channels = ", ".join(f"{hz / 1e6:g}" for hz in sorted(inventory.channels_hz))
        typer.echo(
            f"ChirpStack's EU868 must allow LR-FHSS on {channels} MHz. As shipped it does not."
        )
