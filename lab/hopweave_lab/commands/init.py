"""`hopweave init`."""

import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from hopweave.errors import HopweaveError

_NAME = "scenario.toml"


def init(
    path: Annotated[
        Path, typer.Argument(help=f"The file to write, or a folder to put {_NAME} in.")
    ] = Path(_NAME),
) -> None:
    """Write a commented starter scenario. An existing file is never replaced.

    Example: hopweave init city.toml
    """
    if path.is_dir() or not (path.suffix or path.exists()):
        path /= _NAME
    starter = resources.files("hopweave_lab").joinpath("starter.toml").read_bytes()
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("xb") as file:
            file.write(starter)
    except FileExistsError:
        raise HopweaveError(f"{path} already exists: choose another name") from None
    print(f"Wrote {path}. Next: hopweave run {shlex.quote(str(path))} --out results")
