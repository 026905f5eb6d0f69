"""`hopweave receive`."""

import atexit
import gc
from pathlib import Path
from typing import Annotated

import typer


def receive(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Raw IQ, SigMF or stereo WAV. - is standard input."),
    ],
    sample_rate: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Samples a second.", show_default="from the file"),
    ] = None,
    sample_format: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="cf32|ci16|ci8|cu8",
            help="How the samples are stored.",
            show_default="from the file, its name or its bytes",
        ),
    ] = None,
    center_hz: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Where the radio was tuned. It only labels the output."),
    ] = None,
    sync_word: Annotated[
        str,
        typer.Option(
            metavar="HEX", envvar="HOPWEAVE_SYNC_WORD", help="RadioLib's default is 12AD101B."
        ),
    ] = "2C0F7995",
    swap_iq: Annotated[bool, typer.Option("--swap-iq", help="Q is stored before I.")] = False,
    separate: Annotated[
        bool, typer.Option("--separate", help="The files are unrelated: do not pool them.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="One line of JSON a packet.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the spectrogram, with each packet's hops marked."),
    ] = None,
) -> None:
    """Print the packets in a recording of IQ samples.

    Several recordings are several gateways: it aligns them by the packets that they share, and
    pools their soft values. When it finds none, it says what it saw.

    Example: rtl_sdr -f 868.1e6 -s 250000 - | hopweave receive - --sample-rate 250000 --format cu8
    """
    # What is imported stays for good, and walking it for garbage costs as much as seconds of air.
    gc.disable()
    from hopweave.phy.sync_word import parse_sync_word
    from hopweave.receiver.iq.description import Description
    from hopweave.receiver.iq.formats import SampleFormat
    from hopweave_lab.receiving.command import receive_all

    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
    stored = None if sample_format is None else SampleFormat.parse(sample_format)
    given, word = Description(stored, sample_rate, center_hz), parse_sync_word(sync_word)
    if not receive_all(
        files,
        given,
        sync_word=word,
        swap_iq=swap_iq,
        pooled=len(files) > 1 and not separate,
        as_json=as_json,
        plot=plot,
    ):
        raise typer.Exit(1)
