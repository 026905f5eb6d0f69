"""`hopweave bench-receiver`."""

import json
from dataclasses import replace
from typing import Annotated, Any

import typer

from hopweave.errors import HopweaveError


def bench_receiver(
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CASE", help="dr8, dr9, satellite, busy, crowded or us915. Repeatable."
        ),
    ] = None,
    packets: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=5000, help="Send so many in each case.")
    ] = None,
    snr_db: Annotated[
        float | None, typer.Option(metavar="DB", min=-30, max=80, help="Send at this Es/N0.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For other packets and noise.")] = 1,
    peer: Annotated[bool, typer.Option(help="Run lrfhss too, if it is installed.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
) -> None:
    """Measure the receiver beside lrfhss, on the same samples.

    It takes a minute, and several more with lrfhss.

    Example: hopweave bench-receiver --only dr8 --snr-db -1 --no-peer
    """
    from hopweave_lab.studies.reception.contest import CASES, has_peer, run_case, warm_up
    from hopweave_lab.studies.speed.hardware import describe_hardware

    if unknown := set(only or ()) - set(CASES):
        raise HopweaveError(f"--only must be one of {', '.join(CASES)}, not {unknown.pop()!r}")
    if peer and not has_peer():
        typer.echo(
            "lrfhss is not installed, so there is no baseline: see hopweave[bench].", err=True
        )
    warm_up()
    cases = {}
    for name in only or CASES:
        traffic = replace(CASES[name], packets=packets or CASES[name].packets)
        if snr_db is not None:
            traffic = replace(traffic, snr_db=(snr_db, snr_db))
        cases[name] = run_case(traffic, seed, peer=peer and has_peer())
        typer.echo(_describe(name, cases[name]), err=as_json)
    if as_json:
        typer.echo(json.dumps({"version": 1, "hardware": describe_hardware(), **cases}, indent=2))


def _describe(name: str, case: dict[str, Any]) -> str:
    traffic = case["traffic"]
    levels = " to ".join(f"{db:g}" for db in dict.fromkeys(traffic["snr_db"]))
    heading = (
        f"{name}: {traffic['packets']} packets of {traffic['data_rate']} at {levels} dB "
        f"in {case['duration_s']:.0f} s"
    )
    rows = [
        f"  {who:<8} {got['decoded'] / traffic['packets']:6.1%} decoded, {got['wrong']} wrong, "
        f"{got['processor_s']:5.1f} s of processor time, {got['memory_mb']:.0f} MB"
        for who in ("hopweave", "lrfhss")
        if (got := case.get(who))
    ]
    return "\n".join([heading, *rows])
