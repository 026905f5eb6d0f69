"""`hopweave device-sim`: the simulated radios, as a service."""

import math
from pathlib import Path
from typing import Annotated

import typer

from hopweave.errors import HopweaveError
from hopweave.service import options
from hopweave.service.address import Address


def device_sim(
    scenario: Annotated[
        Path,
        typer.Argument(envvar="HOPWEAVE_SCENARIO", help="A scenario file.", show_default=False),
    ],
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            envvar="HOPWEAVE_SET",
            metavar="KEY=VALUE",
            help="Change a scenario key. Repeatable. In the variable, put spaces between them.",
        ),
    ] = None,
    listen: Annotated[
        str,
        typer.Option(envvar="HOPWEAVE_LISTEN", metavar="HOST:PORT", help="Where gateways attach."),
    ] = "127.0.0.1:7700",
    iq_listen: Annotated[
        list[str] | None,
        typer.Option(
            envvar="HOPWEAVE_IQ_LISTEN",
            metavar="HOST:PORT",
            help="With the waveform channel, each gateway's rtl_tcp server. Repeat it for each.",
            show_default="ports counting up from --listen",
        ),
    ] = None,
    epoch_file: Annotated[
        Path | None,
        typer.Option(
            envvar="HOPWEAVE_EPOCH_FILE",
            help="Records when the run began. If it exists, the run resumes at the present moment.",
        ),
    ] = None,
    wait_s: Annotated[
        float,
        typer.Option(
            envvar="HOPWEAVE_WAIT_S",
            min=0,
            help="Start after this long even if some gateways have not attached.",
        ),
    ] = 60.0,
    replay_s: Annotated[
        float,
        typer.Option(
            envvar="HOPWEAVE_REPLAY_S",
            min=1,
            max=60,
            help="How long bursts are kept for a gateway that is slow or attaches again.",
        ),
    ] = 10.0,
    monitor: options.Monitor = None,
    json_logs: options.JsonLogs = False,
) -> None:
    """Serve a scenario's bursts to its gateways over the radio feed, in real time.

    With the waveform channel, it serves each gateway's samples over the rtl_tcp protocol.

    Example: hopweave device-sim city.toml --listen 127.0.0.1:7700 --epoch-file epoch
    """
    from hopweave.service.lifecycle import Service, run_service
    from hopweave.service.logs import configure_logs
    from hopweave_sim.feed.server import FeedServer
    from hopweave_sim.scenario import load_scenario
    from hopweave_sim.simulation import Simulation

    if math.isnan(wait_s + replay_s):
        raise HopweaveError("--wait-s and --replay-s must be numbers")
    # Reading the scenario's files may already have warnings to give.
    configure_logs(as_json=json_logs)
    simulation, address = (
        Simulation(load_scenario(scenario, overrides or ())),
        Address.parse(listen),
    )
    server: Service
    if simulation.scenario.channel.model == "waveform":
        from hopweave_sim.waveform.server import SampleServer, count_up

        given = [Address.parse(text) for text in iq_listen or ()]
        addresses = given or count_up(address, len(simulation.gateways))
        server = SampleServer(simulation, listen=addresses, epoch_file=epoch_file, wait_s=wait_s)
    else:
        server = FeedServer(
            simulation, listen=address, epoch_file=epoch_file, wait_s=wait_s, replay_s=replay_s
        )
    run_service(server, monitor=monitor, json_logs=json_logs)
