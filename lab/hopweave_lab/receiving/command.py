"""Each recording in turn. One that cannot be read does not stop the others."""

import json
import math
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.receiver.channeliser import Channels
from hopweave.receiver.iq.description import Description
from hopweave.receiver.iq.recording import Recording, open_recording
from hopweave.receiver.stream import Packet
from hopweave_lab.receiving import lines
from hopweave_lab.receiving.reading import read_recording


def receive_all(
    sources: Sequence[str],
    given: Description,
    *,
    sync_word: int,
    swap_iq: bool,
    pooled: bool,
    as_json: bool,
    plot: Path | None,
) -> bool:
    """Whether every recording could be read."""
    if not math.isfinite(given.centre_hz or 0):
        raise HopweaveError("--center-hz must be a number")
    if plot:
        from hopweave_lab.receiving import spectrogram

        spectrogram.check_destination(plot)
    together = None
    if pooled:
        from hopweave_lab.receiving.pooled import Recordings

        together = Recordings(given, sync_word=sync_word, swap_iq=swap_iq)
    pictures, all_read = [], True
    for source in sources:
        try:
            with open_recording(source, given) as recording:
                Channels.for_rate(recording.sample_rate)
                picture = spectrogram.Spectrogram(recording) if plot else None
                show = partial(_show, recording, None if as_json else [lines.HEADING])
                summary = read_recording(
                    recording,
                    None if together else show,
                    sync_word=sync_word,
                    swap_iq=swap_iq,
                    picture=picture,
                    note=together.add(source, recording).note if together else None,
                )
                pictures += [picture] if picture else []
        except BrokenPipeError:
            raise
        except OSError as error:
            all_read, summary = (
                False,
                f"hopweave: {error.filename or source}: {error.strerror or error}",
            )
        except HopweaveError as error:
            all_read, summary = False, f"hopweave: {error}"
        print(summary, file=sys.stderr)
    if together:
        together.show(as_json=as_json)
    if plot and pictures:
        spectrogram.save(pictures, plot)
    return all_read


def _show(recording: Recording, heading: list[str] | None, packet: Packet) -> None:
    """As JSON, or as text under a heading that is used up by the first packet."""
    fields = lines.record(packet, recording)
    if heading:
        print(heading.pop())
    print(json.dumps(fields) if heading is None else lines.as_text(fields), flush=True)
