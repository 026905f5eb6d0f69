"""`hopweave watch`."""

import io
import math
import re
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from hopweave.errors import HopweaveError
from hopweave.service import options
from hopweave.wire.topics import DEFAULT_PREFIX, Topics

_NEXT = "next"
_recordings = partial(typer.Option, rich_help_panel="Recordings")
_file = partial(_recordings, metavar="FILE")


def watch(
    broker: options.Broker = options.DEFAULT_BROKER,
    prefix: options.Prefix = DEFAULT_PREFIX,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON Lines.")] = False,
    packet: Annotated[
        str | None,
        typer.Option(metavar="NUMBER", help=f"Print only this packet, or the `{_NEXT}` to begin."),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print no traffic.")] = False,
    duration_s: Annotated[
        float | None, typer.Option(min=0, help="Stop after this long, and not on Ctrl-C alone.")
    ] = None,
    record: Annotated[Path | None, _file(help="Save all the traffic in a new file.")] = None,
    read: Annotated[Path | None, _file(help="Print a recording. It needs no broker.")] = None,
    replay: Annotated[
        Path | None, _file(help="Play a recording to a controller, and check its payloads.")
    ] = None,
    allow_truncated: Annotated[
        bool, _recordings("--allow-truncated", help="Use a recording that is cut short.")
    ] = False,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    connect_timeout_s: options.ConnectTimeoutS = options.CONNECT_TIMEOUT_S,
) -> None:
    """Print the protocol's traffic decoded, record it, or replay it into a controller.

    Example: hopweave watch --broker mqtt://127.0.0.1:1883 --packet next
    """
    from hopweave.mqtt.broker import Broker
    from hopweave.service.lifecycle import run_service
    from hopweave_lab.monitor.watch.display import json_line, text_line
    from hopweave_lab.monitor.watch.follower import Follower
    from hopweave_lab.monitor.watch.service import Printer, Watcher, WatchSettings
    from hopweave_lab.traffic.events import events_of
    from hopweave_lab.traffic.recording import read_recording
    from hopweave_lab.traffic.replay import Replay

    if read and (record or replay):
        raise HopweaveError("--read only prints a file: leave out --record and --replay")
    if duration_s is not None and (read or replay or not math.isfinite(duration_s)):
        raise HopweaveError(
            "--duration-s takes a number, and goes with neither --read nor --replay"
        )
    if replay and replay.exists() and not replay.is_file():
        raise HopweaveError(f"{replay} is not a plain file, and a replay reads its recording twice")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A site's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    follower = None if packet is None else Follower(_packet_number(packet))
    printer = None if quiet else Printer(json_line if as_json else text_line, follower)
    messages = partial(read_recording, allow_truncated=allow_truncated)
    if read:
        for message in messages(read):
            if printer:
                printer.show(events_of(message))
        return
    settings = WatchSettings(
        broker=Broker.parse(broker, ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        topics=Topics(prefix),
        printer=printer,
        record=record,
        replay=Replay(partial(messages, replay)) if replay else None,
        duration_s=duration_s,
        connect_timeout_s=connect_timeout_s,
    )
    run_service(Watcher(settings), monitor=None, json_logs=False)


def _packet_number(text: str) -> int | None:
    if text == _NEXT:
        return None
    if not re.fullmatch(r"[0-9]{1,10}", text) or int(text) >= 1 << 32:
        raise HopweaveError(f"--packet takes a packet's number or `{_NEXT}`, not {text!r}")
    return int(text)
