"""One run of a study, with today's forwarders beside it."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from hopweave_lab.harness.processes import LOOPBACK
from hopweave_lab.harness.servers import broker_server
from hopweave_lab.network.compose.certificates import Authority
from hopweave_lab.network.run.fleet import RunSettings
from hopweave_lab.network.run.results import write_results
from hopweave_lab.network.run.runner import Run, running_scenario
from hopweave_lab.studies.overhead.forwarders import Forwarders
from hopweave_lab.studies.overhead.plan import Point, Trial
from hopweave_lab.studies.overhead.rows import Row, forwarder_rows, policy_row
from hopweave_lab.studies.overhead.stand_in import StandIn


def measure(scenario: Path, point: Point, trial: Trial, out: Path) -> list[Row]:
    """The policy's row, and the forwarders' if this run is their host."""
    today = Forwarders(point.simulation) if trial == point.host else None
    delay_s = point.simulation.scenario.backhaul.delay_ms / 1000
    # The embedded broker does not speak MQTT 5, as ChirpStack's forwarder does.
    stand_in = StandIn(today, delay_s) if today and shutil.which("mosquitto") else None

    async def forward(run: Run) -> None:
        if stand_in:
            await stand_in.play(run.broker, lambda: run.epoch_us)

    plain = RunSettings(scenario=scenario, overrides=trial.overrides, out=out / "runs" / trial.name)
    with _served(plain, tls=point.place.tls) as given, running_scenario(given, [forward]) as run:
        rows = [policy_row(point, trial, write_results(run))]
    if today:
        rows += forwarder_rows(point, today, stand_in.counted if stand_in else [])
    return rows


@contextmanager
def _served(settings: RunSettings, *, tls: bool) -> Iterator[RunSettings]:
    """A run starts a plain broker by itself."""
    if not tls:
        yield settings
        return
    with tempfile.TemporaryDirectory(prefix="hopweave-") as scratch:
        Authority(folder := Path(scratch)).issue("broker", folder, server=True)
        lines = "allow_anonymous true", f"certfile {folder}/tls.crt", f"keyfile {folder}/tls.key"
        with broker_server(folder, lines) as broker:
            url = f"mqtts://{LOOPBACK}:{broker.port}"
            yield replace(settings, broker_url=url, ca_file=folder / "ca.crt")
