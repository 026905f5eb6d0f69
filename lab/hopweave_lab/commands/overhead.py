"""`hopweave overhead`."""

import math
import os
from enum import StrEnum
from typing import Annotated

import typer

from hopweave.errors import HopweaveError
from hopweave.policy import Policy
from hopweave_lab.commands.run import Out, Overrides, ScenarioFile

_AXES = "Axes (each flag is repeatable; giving any leaves out the others)"


class Axis(StrEnum):
    LOAD = "load"
    GATEWAYS = "gateways"
    DELAY = "delay"
    WINDOW = "window"
    RATE = "rate"
    TLS = "tls"
    SOFT = "soft"
    NONE = "none"


def overhead(
    scenario: ScenarioFile,
    out: Out,
    overrides: Overrides = None,
    policy: Annotated[
        list[Policy] | None,
        typer.Option(
            metavar="NAME",
            help="literal, broadcast or lean. Repeatable.",
            case_sensitive=False,
            show_default="all",
        ),
    ] = None,
    axis: Annotated[
        list[Axis] | None,
        typer.Option(
            metavar="NAME",
            help="Vary load, gateways, delay, window, rate, tls or soft (pooling), or none.",
            case_sensitive=False,
            show_default="all",
            rich_help_panel=_AXES,
        ),
    ] = None,
    load_factor: Annotated[
        list[float] | None,
        typer.Option(help="Multiply the load and the packet rate.", rich_help_panel=_AXES),
    ] = None,
    gateways: Annotated[
        list[int] | None,
        typer.Option(help="At the same density and rate per gateway.", rich_help_panel=_AXES),
    ] = None,
    delay_ms: Annotated[
        list[float] | None, typer.Option(help="One-way backhaul delay.", rich_help_panel=_AXES)
    ] = None,
    window_ms: Annotated[
        list[int] | None, typer.Option(help="The batch window.", rich_help_panel=_AXES)
    ] = None,
    rate: Annotated[
        list[float] | None,
        typer.Option(help="Packets a second per gateway, for a month's MB.", rich_help_panel=_AXES),
    ] = None,
    headline: Annotated[
        bool,
        typer.Option(
            "--headline",
            help="In place of the axes: the scenario, light traffic, low rates, idling and TLS.",
        ),
    ] = False,
    real_hardware: Annotated[
        bool, typer.Option(help="Give real errors to the clocks and carriers that have none set.")
    ] = True,
    side_by_side: Annotated[
        int | None,
        typer.Option(help="Quiet runs that may go at once.", min=1, show_default="2 × cores + 1"),
    ] = None,
    duration_s: Annotated[
        float | None,
        typer.Option(
            help="Of each run's traffic.", show_default="8 to 30, and up to 180 at a low rate"
        ),
    ] = None,
    literal_messages_per_s: Annotated[
        float, typer.Option(help="Lower the literal policy's packet rate to stay near this.")
    ] = 1500,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the runs and their time, and stop.")
    ] = False,
) -> None:
    """Measure what each policy costs on the backhaul, beside today's forwarders.

    Example: hopweave overhead city.toml --out costs --gateways 32 --gateways 64
    """
    from hopweave_lab.studies.overhead.plan import Plan, Request
    from hopweave_lab.studies.overhead.terminal import print_plan, run_study

    positive = [("--duration-s", duration_s), ("--literal-messages-per-s", literal_messages_per_s)]
    for flag, number in (*positive, *(("--load-factor", factor) for factor in load_factor or ())):
        if number is not None and not 0 < number < math.inf:
            raise HopweaveError(f"{flag} must be a finite number above zero, not {number:g}")
    for number in rate or ():
        if not 0 <= number < math.inf:
            raise HopweaveError(f"--rate must be a finite number, zero or more, not {number:g}")
    given = {"load": load_factor, "gateways": gateways, "delay": delay_ms, "window": window_ms}
    given |= {"rate": rate, "tls": None, "soft": None}
    values = {
        name: numbers or () for name, numbers in given.items() if numbers or name in (axis or ())
    }
    if values and Axis.NONE in (axis or ()):
        raise HopweaveError(f"--axis none varies nothing, but {' and '.join(values)} was asked for")
    if headline and (values or axis):
        raise HopweaveError("--headline chooses its own runs, so it takes no axis")
    plan = Plan(
        Request(
            scenario=scenario,
            overrides=overrides or (),
            policies=policy or tuple(Policy),
            values=values if values or axis else None,
            duration_s=duration_s,
            literal_messages_per_s=literal_messages_per_s,
            real_hardware=real_hardware,
            headline=headline,
            side_by_side=side_by_side or 2 * (os.cpu_count() or 1) + 1,
        )
    )
    if dry_run:
        print_plan(plan)
    else:
        run_study(plan, out)
