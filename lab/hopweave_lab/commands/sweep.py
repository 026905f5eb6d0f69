"""`hopweave sweep`: Monte Carlo curves and the paper's figures."""

import json
import math
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hopweave.errors import HopweaveError
from hopweave_lab.commands import model as options
from hopweave_lab.commands.run import Overrides

_PAPER_RATES = ("US915/DR5", "US915/DR6")
_SOFT_PACKETS = 2000


def sweep(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for numbers and figures.")],
    scenario: Annotated[
        Path | None,
        typer.Argument(help="Sweep this scenario's gateways instead of Poisson layouts."),
    ] = None,
    data_rate: Annotated[
        list[str] | None,
        typer.Option(
            help="Such as EU868/DR8, or plain DR8. Repeatable.",
            show_default="the scenario's, or the paper's DR5 and DR6",
        ),
    ] = None,
    payload_bytes: options.PayloadBytes = None,
    path_loss_exponent: options.PathLossExponent = None,
    preset: options.Preset = None,
    header_threshold_db: options.HeaderThreshold = None,
    fragment_threshold_db: options.FragmentThreshold = None,
    target: options.Target = 0.8,
    load_mbps: Annotated[
        list[float] | None,
        typer.Option(help="A load to plot. Repeatable.", show_default="down to 40% success"),
    ] = None,
    redraw_gateways: Annotated[
        bool,
        typer.Option(
            "--redraw-gateways", help="Draw new gateways for each fragment, as the paper assumes."
        ),
    ] = False,
    packets: Annotated[int, typer.Option(help="Each is judged at every load.")] = 100_000,
    soft: Annotated[
        bool, typer.Option("--soft", help="Add soft pooling, and one gateway with that receiver.")
    ] = False,
    soft_packets: Annotated[
        int | None,
        typer.Option(
            min=100,
            max=1_000_000,
            help="Each is decoded a dozen times. It implies --soft.",
            show_default=f"--packets, up to {_SOFT_PACKETS:,}",
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(show_default="the scenario's, or 1")] = None,
    overrides: Overrides = None,
) -> None:
    """Simulate success against load, and draw it beside the closed forms.

    Example: hopweave sweep --data-rate DR5 --out results
    """
    from hopweave_lab.model.curves import check_target
    from hopweave_lab.model.summary import units_note
    from hopweave_lab.studies.capacity.experiment import Experiment
    from hopweave_lab.studies.capacity.output import terminal_table, write_results
    from hopweave_lab.studies.capacity.summary import summarise
    from hopweave_lab.studies.capacity.trials import run_trials
    from hopweave_lab.terminal import console, progress_bar
    from hopweave_sim.scenario import load_scenario

    check_target(target)
    if not all(0 < load < math.inf for load in load_mbps or ()):
        raise HopweaveError("a load must be a finite number of Mbit/s above zero")
    if redraw_gateways and (soft or soft_packets):
        raise HopweaveError(
            "soft pooling needs gateways that stay put: leave out --redraw-gateways"
        )
    if scenario is None:
        if overrides:
            raise HopweaveError("--set changes a scenario, and none was given")
        experiments = [
            Experiment.on_the_plane(
                options.network_from_options(
                    rate,
                    preset,
                    payload_bytes=payload_bytes,
                    path_loss_exponent=path_loss_exponent,
                    header_threshold_db=header_threshold_db,
                    fragment_threshold_db=fragment_threshold_db,
                ),
                packets=packets,
                seed=1 if seed is None else seed,
                redraw_gateways=redraw_gateways,
            )
            for rate in data_rate or _PAPER_RATES
        ]
    else:
        if redraw_gateways:
            raise HopweaveError("a scenario's gateways stay put: leave out --redraw-gateways")
        keys = {
            "seed": seed,
            "traffic.payload_bytes": payload_bytes,
            "channel.path_loss_exponent": path_loss_exponent,
            "channel.thresholds": preset,
            "channel.header_interference_db": header_threshold_db,
            "channel.fragment_interference_db": fragment_threshold_db,
        }
        variants = [keys | {"traffic.data_rate": rate} for rate in data_rate or ()] or [keys]
        experiments = [
            Experiment.in_scenario(
                load_scenario(scenario, [*(overrides or ()), *_as_overrides(variant)]),
                packets=packets,
            )
            for variant in variants
        ]
    # The model has limits of its own, and they should speak before the long part.
    by_network = {experiment.network: experiment for experiment in experiments}
    out.mkdir(parents=True, exist_ok=True)

    sweeps = []
    with progress_bar() as show:
        for experiment in by_network.values():
            limits_mbps = run_trials(experiment, partial(show, experiment.data_rate.name))
            if soft or soft_packets:
                from hopweave_lab.studies.capacity.soft_trials import run_soft_trials

                limits_mbps |= run_soft_trials(
                    experiment,
                    soft_packets or min(packets, _SOFT_PACKETS),
                    partial(show, f"{experiment.data_rate.name}, soft"),
                )
            summary = summarise(experiment, limits_mbps, target=target, load_mbps=load_mbps or ())
            sweeps.append((experiment, summary))
        show("Drawing", 1)
        write_results(out, sweeps)
    console().print(*(terminal_table(summary) for _, summary in sweeps))
    typer.echo(f"{units_note(target)}\nReport: {out / 'report.html'}")


def _as_overrides(keys: dict[str, float | str | None]) -> list[str]:
    return [f"{key}={json.dumps(value)}" for key, value in keys.items() if value is not None]
