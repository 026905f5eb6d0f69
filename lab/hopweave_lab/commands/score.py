"""`hopweave score`."""

from pathlib import Path
from typing import Annotated

import typer

from hopweave.service import options
from hopweave.wire.topics import DEFAULT_PREFIX, Topics
from hopweave_lab.commands.run import Out, Overrides


def score(
    scenario: Annotated[Path, typer.Argument(help="The simulator's scenario.", show_default=False)],
    out: Out,
    epoch_file: Annotated[
        Path, typer.Option(envvar="HOPWEAVE_EPOCH_FILE", help="The simulator's --epoch-file.")
    ],
    overrides: Overrides = None,
    broker: options.Broker = options.DEFAULT_BROKER,
    prefix: options.Prefix = DEFAULT_PREFIX,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    monitor: options.Monitor = None,
    json_logs: options.JsonLogs = False,
    connect_timeout_s: options.ConnectTimeoutS = options.CONNECT_TIMEOUT_S,
) -> None:
    """Compare the uplinks of services that you run yourself with what the simulator sent.

    Example: hopweave score city.toml --epoch-file epoch --out results
    """
    from hopweave.mqtt.broker import Broker
    from hopweave.service.lifecycle import run_service
    from hopweave_lab.scoring.service import Scorer
    from hopweave_sim.scenario import load_scenario
    from hopweave_sim.simulation import Simulation

    scorer = Scorer(
        Simulation(load_scenario(scenario, overrides or ())),
        Broker.parse(broker, ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        Topics(prefix),
        epoch_file=epoch_file,
        out=out,
        connect_timeout_s=connect_timeout_s,
    )
    run_service(scorer, monitor=monitor, json_logs=json_logs)
