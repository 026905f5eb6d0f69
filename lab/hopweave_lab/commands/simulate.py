"""`hopweave simulate`: a scenario's packets and channel, with no network and no waiting."""

import json
from pathlib import Path
from typing import Annotated

import typer


def simulate(
    scenario: Annotated[Path, typer.Argument(help="A scenario file.", show_default=False)],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for summary.json and report.html.")
    ],
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key. Repeatable."),
    ] = None,
) -> None:
    """Score pooling against single gateways, with no network and no waiting.

    Example: hopweave simulate city.toml --out results --set channel.load_mbps=6
    """
    from rich.console import Console
    from rich.progress import Progress

    from hopweave_lab.html import summary_sections
    from hopweave_lab.html.coverage import coverage_section
    from hopweave_lab.html.markup import page
    from hopweave_lab.scoring.summary import describe
    from hopweave_lab.scoring.survey import survey
    from hopweave_lab.scoring.table import print_summary
    from hopweave_sim.scenario import load_scenario
    from hopweave_sim.simulation import Simulation

    simulation = Simulation(load_scenario(scenario, overrides or ()))
    out.mkdir(parents=True, exist_ok=True)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Simulating", total=simulation.duration_s)
        tally, coverage = survey(simulation, lambda now_s: progress.update(task, completed=now_s))

    summary = describe(simulation) | tally.summary()
    (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    count = len(simulation.gateways)
    report = page(
        scenario.stem,
        f"Hopweave simulation of {round(simulation.duration_s, 1):,.10g} s with {count:,} "
        f"gateway{'s' * (count != 1)} and the {simulation.scenario.channel.model} channel.",
        summary_sections.headline(summary),
        coverage_section(coverage, simulation.gateways),
        summary_sections.reception_section(summary),
        summary_sections.scenario_section(summary),
    )
    (out / "report.html").write_text(report, encoding="utf-8", errors="replace")
    print_summary(summary)
    typer.echo(f" Report: {out / 'report.html'}")


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Run")(simulate)
