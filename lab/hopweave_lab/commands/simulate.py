"""`hopweave simulate`: a scenario's packets and channel, with no network and no waiting."""

import json
from functools import partial

import typer

from hopweave_lab.commands.run import Out, Overrides, ScenarioFile


def simulate(scenario: ScenarioFile, out: Out, overrides: Overrides = None) -> None:
    """Score pooling against single gateways, with no network and no waiting.

    Example: hopweave simulate city.toml --out results --set channel.load_mbps=6
    """
    from hopweave_lab.html import summary_sections
    from hopweave_lab.html.coverage import coverage_section
    from hopweave_lab.html.markup import page
    from hopweave_lab.scoring.summary import describe
    from hopweave_lab.scoring.survey import survey
    from hopweave_lab.scoring.table import print_summary
    from hopweave_lab.terminal import progress_bar
    from hopweave_sim.scenario import load_scenario
    from hopweave_sim.simulation import Simulation

    simulation = Simulation(load_scenario(scenario, overrides or ()))
    out.mkdir(parents=True, exist_ok=True)
    with progress_bar() as show:
        tally, coverage = survey(simulation, partial(show, "Simulating"))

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
