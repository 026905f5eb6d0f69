"""Another release as the baseline."""

import json
import subprocess
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave_lab.studies.speed.parts import Part
from hopweave_lab.studies.speed.settings import BenchSettings, Figures


def own_figures(program: Path, part: Part, settings: BenchSettings, *, quick: bool) -> Figures:
    """From its own `bench`, which also leaves its kernels compiled."""
    flags = [f"--only={part}", f"--repeats={settings.repeats}", "--json", *["--quick"] * quick]
    done = subprocess.run([program, "bench", *flags], capture_output=True, text=True, check=False)
    try:
        return dict(json.loads(done.stdout)[part])
    except (ValueError, LookupError, TypeError):
        said = done.stderr.strip().splitlines() or ["it gave no figures"]
        raise HopweaveError(f"{program} bench failed: {said[-1]}") from None


def ratios(ours: Figures, theirs: Figures) -> Figures:
    """Each figure that both have, over the other's."""
    both: Figures = {}
    for name, other in theirs.items():
        own = ours.get(name)
        if isinstance(own, dict) and name not in ("samples", "input"):
            both[name] = ratios(own, other)
        elif isinstance(own, float) and other:
            both[name] = own / other
    return both
