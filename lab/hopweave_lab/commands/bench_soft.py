"""`hopweave bench-soft`."""

import json
import time
from enum import StrEnum
from functools import partial
from typing import Annotated, Any

import typer


class Part(StrEnum):
    WRONG = "wrong"
    FORMS = "forms"
    MODEL = "model"
    RECORDINGS = "recordings"


_PACKETS = {Part.WRONG: 1_000_000, Part.FORMS: 300, Part.MODEL: 70, Part.RECORDINGS: 140}


def bench_soft(
    part: Annotated[
        Part,
        typer.Argument(
            help="wrong: false deliveries. forms: what aligning phases gains. "
            "model: the simulator against the receiver. recordings: four faded recordings."
        ),
    ],
    packets: Annotated[
        int | None,
        typer.Option(metavar="N", min=10, max=10**9, show_default="a million for wrong"),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For other packets and noise.")] = 1,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
) -> None:
    """Measure soft pooling: how safe it is, what it gains, and how true its model is.

    Each part takes one core for a few minutes at most.

    Example: hopweave bench-soft wrong --packets 100000
    """
    from hopweave_lab.studies.soft import forms, recordings, wrong_payloads
    from hopweave_lab.terminal import console, number_table, progress_bar

    count, began_s = packets or _PACKETS[part], time.process_time()
    with progress_bar() as show:
        show("Measuring", 0)
        if part is Part.WRONG:
            rows = wrong_payloads.count_wrong_payloads(count, seed, partial(show, "Decoding"))
        elif part is Part.FORMS:
            rows = forms.compare_forms(count, seed)
        elif part is Part.MODEL:
            rows = recordings.compare_model(count, seed)
        else:
            rows = [recordings.pool_airs(recordings.make_airs(4, count, -2, seed, faded=True))]
    processor_s = round(time.process_time() - began_s, 1)
    if as_json:
        typer.echo(json.dumps({"version": 1, "processor_s": processor_s, "rows": rows}, indent=2))
    else:
        headings = [name.replace("_", " ") for name in rows[0]]
        console().print(number_table(headings, ([*map(_cell, row.values())] for row in rows)))
        typer.echo(f"{processor_s} s of processor time")


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    return f"{value:.2g}" if isinstance(value, float) else "" if value is None else str(value)
