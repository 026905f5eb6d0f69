"""`hopweave model`, and the options that `sweep` shares with it."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hopweave.errors import HopweaveError

if TYPE_CHECKING:
    from hopweave_lab.model import Network

PayloadBytes = Annotated[
    int | None, typer.Option(help="Bytes on the radio.", show_default="the largest MACPayload")
]
PathLossExponent = Annotated[float | None, typer.Option(help="Above 2.", show_default="3.5")]
Preset = Annotated[
    str | None,
    typer.Option(
        "--thresholds", help="Against interference: paper or physical.", show_default="paper"
    ),
]
HeaderThreshold = Annotated[
    float | None, typer.Option(help="Signal over interference that a header replica needs.")
]
FragmentThreshold = Annotated[
    float | None, typer.Option(help="Signal over interference that a fragment needs.")
]
Target = Annotated[float, typer.Option(help="The share of packets that defines capacity.")]


def network_from_options(data_rate: str, preset: str | None, **changes: Any) -> "Network":
    """`changes` are arguments of `Network.of`. None leaves one as the preset has it."""
    from hopweave_lab.model import Network
    from hopweave_sim.channel.link import PRESETS

    if (thresholds := PRESETS.get("paper" if preset is None else preset)) is None:
        raise HopweaveError(f"--thresholds must be {' or '.join(PRESETS)}, not {preset!r}")
    usual: dict[str, Any] = {
        "header_threshold_db": thresholds.header_interference_db,
        "fragment_threshold_db": thresholds.fragment_interference_db,
    }
    return Network.of(data_rate, **usual | {k: v for k, v in changes.items() if v is not None})


def model(
    data_rate: Annotated[str, typer.Option(help="Such as EU868/DR8, or plain DR8.")] = "US915/DR5",
    payload_bytes: PayloadBytes = None,
    path_loss_exponent: PathLossExponent = None,
    preset: Preset = None,
    header_threshold_db: HeaderThreshold = None,
    fragment_threshold_db: FragmentThreshold = None,
    target: Target = 0.8,
    load_mbps: Annotated[
        list[float] | None, typer.Option(help="Also give success at this load. May be repeated.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
) -> None:
    """Compute capacity and goodput from the closed forms, with and without pooling.

    Example: hopweave model --data-rate DR6 --load-mbps 4
    """
    from hopweave_lab.model.summary import summarise, tables
    from hopweave_lab.terminal import console

    network = network_from_options(
        data_rate,
        preset,
        payload_bytes=payload_bytes,
        path_loss_exponent=path_loss_exponent,
        header_threshold_db=header_threshold_db,
        fragment_threshold_db=fragment_threshold_db,
    )
    summary = summarise(network, target=target, load_mbps=load_mbps or [])
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        console().print(tables(summary))
