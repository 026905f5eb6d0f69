"""Write a lab's folder: the Compose file, a copy of the scenario, and credentials."""

import hashlib
import logging
import re
from collections.abc import Sequence
from pathlib import Path

import yaml

from hopweave.errors import HopweaveError
from hopweave_lab.network.compose.credentials import write_credentials
from hopweave_lab.network.compose.services import Ports, compose_file
from hopweave_sim.scenario import Scenario, load_scenario
from hopweave_sim.simulation import Simulation

_FIRST_LINE = (
    "# Written by `hopweave compose`, which will write it anew. Use compose.override.yaml.\n"
)
_CONTROLLERS = 2

_log = logging.getLogger(__name__)


def write_lab(path: Path, overrides: Sequence[str], out: Path, ports: Ports) -> int:
    """Returns the number of containers."""
    scenario = load_scenario(path, overrides)
    simulation = Simulation(scenario)
    euis, target = simulation.gateways.euis, out / "compose.yaml"
    is_lab = target.is_file() and target.read_bytes().startswith(_FIRST_LINE.encode())
    if not is_lab and any((out / name).exists() for name in (target.name, "scenario", ".env")):
        raise HopweaveError(f"{out} holds files that are not a lab's: choose another --out")
    if scenario.backhaul.delay_ms or any(fault.kind != "clock" for fault in scenario.faults):
        _log.warning(
            "the lab has no backhaul delay, and no faults but clock errors: those need `run`"
        )

    forwarding = scenario.forwarding
    chosen = "controllers" in forwarding.model_fields_set
    files, arguments = _portable(path, scenario, overrides)
    content = compose_file(
        simulation,
        arguments,
        controllers=forwarding.controllers if chosen else _CONTROLLERS,
        ports=ports,
    )
    out.mkdir(parents=True, exist_ok=True)
    target.write_text(_FIRST_LINE + yaml.safe_dump(content, sort_keys=False), encoding="utf-8")
    # Compose would name it after the folder, and take any other project of that name for this one.
    name = hashlib.blake2b(bytes(out.resolve()), digest_size=3).hexdigest()
    (out / ".env").write_text(f"COMPOSE_PROJECT_NAME=hopweave-{name}\n")
    (out / "scenario").mkdir(exist_ok=True)
    (out / "scenario").chmod(0o755)
    for file, data in files.items():
        (out / "scenario" / file).write_bytes(data)
        (out / "scenario" / file).chmod(0o644)
    write_credentials(out / "credentials", euis, scenario.output, ports.broker)
    return len(content["services"])


def _portable(
    path: Path, scenario: Scenario, overrides: Sequence[str]
) -> tuple[dict[str, bytes], list[str]]:
    """The scenario's files by their new names, and the arguments that load it from those."""
    files = {"scenario.toml": path.read_bytes()}
    # The simulator has no use for the outputs, whose URLs can hold a password.
    settings = [
        text for text in overrides if not re.match(r"\s*output\s*[.=]", text, re.IGNORECASE)
    ]
    for section, file in (("gateways", scenario.gateways.file), ("traffic", scenario.traffic.file)):
        if file:
            files[section + file.suffix] = file.read_bytes()
            settings.append(f"{section}.file={section}{file.suffix}")
    settings.append("output={}")
    return files, ["/scenario/scenario.toml", *(f"--set={setting}" for setting in settings)]
