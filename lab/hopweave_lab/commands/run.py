"""`hopweave run` and `hopweave demo`."""

import math
import sys
from contextlib import closing, nullcontext
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from hopweave.errors import HopweaveError
from hopweave.service import options
from hopweave.service.options import flag
from hopweave.wire.topics import DEFAULT_PREFIX

ScenarioFile = Annotated[Path, typer.Argument(help="A scenario file.", show_default=False)]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key. Repeatable."),
]
GivenBroker = Annotated[str | None, flag("BROKER", "Use this broker, not its own.", metavar="URL")]
GivenRedis = Annotated[str | None, flag("REDIS", "Use this Redis, not its own.", metavar="URL")]
_live = partial(typer.Option, rich_help_panel="Live view")
_LISTEN = "Serve it here, not on a free loopback port."
_LINGER = "Keep it up this long after the run. By default until Ctrl-C, if on a terminal."
Dashboard = Annotated[bool, _live("--dashboard", help="Serve the live view too.")]
Listen = Annotated[str | None, _live(metavar="HOST:PORT", help=_LISTEN)]
LingerS = Annotated[float | None, _live(min=0, help=_LINGER)]


def run(
    scenario: ScenarioFile,
    out: Out,
    overrides: Overrides = None,
    broker: GivenBroker = None,
    redis: GivenRedis = None,
    prefix: options.Prefix = DEFAULT_PREFIX,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    dashboard: Dashboard = False,
    listen: Listen = None,
    linger_s: LingerS = None,
) -> None:
    """Run a scenario through the real services, over a real broker and a real Redis.

    Example: hopweave run city.toml --out results --set backhaul.delay_ms=50
    """
    from hopweave.service.address import Address
    from hopweave_lab.monitor.dashboard.beside_run import DashboardBesideRun
    from hopweave_lab.network.run.fleet import RunSettings
    from hopweave_lab.network.run.progress import show_progress
    from hopweave_lab.network.run.results import write_results
    from hopweave_lab.network.run.runner import running_scenario
    from hopweave_lab.scoring.table import print_summary

    if not dashboard and (listen or linger_s is not None):
        raise HopweaveError("--listen and --linger-s need --dashboard")
    if linger_s is None:
        linger_s = math.inf if sys.stdout.isatty() else 0
    address = Address.parse(listen or "127.0.0.1:0")
    settings = RunSettings(
        scenario=scenario,
        overrides=overrides or (),
        out=out,
        broker_url=broker,
        redis_url=redis,
        prefix=prefix,
        ca_file=ca_file,
        cert_file=cert_file,
        key_file=key_file,
    )
    with closing(DashboardBesideRun(address)) if dashboard else nullcontext() as view:
        side_jobs = [show_progress, view.start] if view else [show_progress]
        with running_scenario(settings, side_jobs) as finished:
            if view:
                view.conclude(finished)
            print_summary(write_results(finished))
        if not finished.drained:
            typer.echo(f" The run did not drain, so its figures may be short: see {out / 'logs'}")
        typer.echo(f" Report: {out / 'report.html'}")
        if view:
            view.linger(linger_s)


def demo(
    out: Out = Path("out/demo"),
    overrides: Overrides = None,
    dashboard: Dashboard = False,
    listen: Listen = None,
    linger_s: LingerS = None,
) -> None:
    """Run a small bundled scenario. It needs nothing else to be installed or running.

    Example: hopweave demo --dashboard --set duration_s=60
    """
    with resources.as_file(resources.files("hopweave_lab") / "demo.toml") as scenario:
        run(scenario, out, overrides, dashboard=dashboard, listen=listen, linger_s=linger_s)
