"""One SigMF recording for each gateway."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import sigmf

from hopweave.errors import HopweaveError
from hopweave.receiver.iq.formats import SampleFormat
from hopweave.receiver.iq.sigmf_meta import DATA, META
from hopweave.wire.topics import format_eui
from hopweave_sim.simulation import Simulation
from hopweave_sim.waveform.band import Band
from hopweave_sim.waveform.synthesis import Synthesiser

_BLOCK = 1 << 17
_TAIL_S = 0.1


def write_recordings(
    simulation: Simulation, folder: Path, stored: SampleFormat, advance: Callable[[float], None]
) -> list[Path]:
    """The recordings are named by EUI, and start at the run's epoch. Gives their metadata files."""
    band = Band.of(simulation)
    late_s = simulation.clocks.worst_error_us(round(simulation.end_s * 1e6)) / 1e6
    total = math.ceil((simulation.end_s + late_s + _TAIL_S) * band.sample_rate)
    paths = [folder / f"{format_eui(eui)}{DATA}" for eui in simulation.gateways.euis]
    needed = len(paths) * total * stored.size
    free = shutil.disk_usage(folder).free + sum(p.stat().st_size for p in paths if p.exists())
    if needed > free:
        raise HopweaveError(
            f"the recordings need {needed / 1e9:,.1f} GB, and {folder} has {free / 1e9:,.1f}: "
            "use fewer gateways, a shorter duration_s or --format cu8"
        )
    synthesiser = Synthesiser(simulation, band)
    for first in range(0, total, _BLOCK):
        blocks = synthesiser.render(first, min(_BLOCK, total - first))
        for path, samples in zip(paths, blocks, strict=True):
            # There may be more gateways than a process may have files open.
            with path.open("ab" if first else "wb") as file:
                file.write(stored.encode(samples))
        advance(first / total)
    for gateway, path in enumerate(paths):
        metadata = sigmf.SigMFFile(global_info=_describe(simulation, gateway, band, stored))
        metadata.add_capture(0, {"core:frequency": band.centre_hz})
        metadata.validate()
        path.with_suffix(META).write_text(metadata.dumps() + "\n", encoding="utf-8")
    return [path.with_suffix(META) for path in paths]


def _describe(
    simulation: Simulation, gateway: int, band: Band, stored: SampleFormat
) -> dict[str, Any]:
    gateways, sync_word = simulation.gateways, simulation.scenario.channel.sync_word
    is_little = stored.bits > 8 and stored.order == "<"
    fields = {
        "core:datatype": stored.name + "_le" * is_little,
        "core:sample_rate": band.sample_rate,
        "core:recorder": "hopweave synth",
        "core:description": (
            f"Simulated LR-FHSS with sync word {sync_word}, at {gateways.names[gateway]}"
        ),
    }
    if gateways.latitude is not None and gateways.longitude is not None:
        place = [float(gateways.longitude[gateway]), float(gateways.latitude[gateway])]
        fields["core:geolocation"] = {"type": "Point", "coordinates": place}
    return fields
