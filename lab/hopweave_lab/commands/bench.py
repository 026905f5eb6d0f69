"""`hopweave bench`."""

import json
import signal
from pathlib import Path
from typing import Annotated

import typer

from hopweave.service import options
from hopweave_lab.studies.speed.parts import USUAL_PARTS, Part


def bench(
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
    only: Annotated[
        list[Part] | None,
        typer.Option(metavar="PART", help=f"Measure only this: {', '.join(Part)}. Repeatable."),
    ] = None,
    repeats: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=25,
            help="How many repeats each median is taken over.",
            show_default="5, or 1 with --quick",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A short run, whose figures are only rough.")
    ] = False,
    against: Annotated[
        Path | None,
        typer.Option(
            metavar="COMMAND",
            exists=True,
            dir_okay=False,
            resolve_path=True,
            help="Another release's hopweave command, to measure in turn with this one.",
        ),
    ] = None,
) -> None:
    """Measure the controller, the decoders and a gateway, each beside its baseline.

    It starts its own broker and Redis, and takes about 12 minutes, or 20 with --against.

    Example: hopweave bench --only decoder --json
    """
    from hopweave_lab.studies.speed.suite import run_benchmarks
    from hopweave_lab.studies.speed.table import print_result

    # So that the servers are stopped and their files removed, as on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    result = run_benchmarks(
        only or USUAL_PARTS,
        quick=quick,
        repeats=repeats,
        against=against,
        announce=lambda stage: typer.echo(f" {stage}", err=True),
    )
    if as_json:
        typer.echo(json.dumps(result, indent=2))
    else:
        print_result(result)


def one_by_one(
    broker: options.Broker, redis: options.Redis, monitor: options.Monitor = None
) -> None:
    """The baseline controller that `hopweave bench` starts: one Redis round trip per message.

    Example: hopweave bench-one-by-one --broker mqtt://127.0.0.1:1883 --redis redis://127.0.0.1
    """
    from hopweave.mqtt.broker import Broker
    from hopweave.service.lifecycle import run_service
    from hopweave_controller.storage.server import RedisServer
    from hopweave_lab.studies.speed.one_by_one import OneByOneController

    service = OneByOneController(Broker.parse(broker), RedisServer(redis))
    run_service(service, monitor=monitor, json_logs=False)
