"""`hopweave synth`: a scenario as recordings."""

from functools import partial
from typing import Annotated

import typer

from hopweave.errors import HopweaveError
from hopweave_lab.commands.run import Out, Overrides, ScenarioFile

_FORMATS = ("cf32", "ci16", "ci8", "cu8")


def synth(
    scenario: ScenarioFile,
    out: Out,
    overrides: Overrides = None,
    sample_format: Annotated[
        str, typer.Option("--format", metavar="|".join(_FORMATS), help="Only cf32 never clips.")
    ] = "cf32",
) -> None:
    """Write what each gateway's antenna hears as a SigMF recording, and what was sent.

    Example: hopweave synth scenarios/waveform.toml --out air
    """
    from hopweave.receiver.iq.formats import SampleFormat
    from hopweave_lab.scoring.truth import Truth
    from hopweave_lab.terminal import progress_bar
    from hopweave_sim.scenario import load_scenario
    from hopweave_sim.simulation import Simulation
    from hopweave_sim.waveform.recordings import write_recordings

    if (stored := SampleFormat.parse(sample_format)).name not in _FORMATS:
        raise HopweaveError(f"--format must be one of {', '.join(_FORMATS)}")
    simulation = Simulation(load_scenario(scenario, overrides or ()))
    if simulation.scenario.channel.model == "field" and simulation.scenario.channel.load_mbps:
        note = "The field channel's load has no waveform: only the scenario's packets are written."
        typer.echo(note, err=True)
    out.mkdir(parents=True, exist_ok=True)
    with progress_bar() as show:
        paths = write_recordings(simulation, out, stored, partial(show, "Writing samples"))
    truth = Truth.of(simulation)
    truth.write_sent(out / "sent.jsonl")
    typer.echo(f"{len(truth):,} packets: {out / 'sent.jsonl'}")
    typer.echo("\n".join(map(str, paths)))
