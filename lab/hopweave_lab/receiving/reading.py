"""One recording, from its first sample to its last packet."""

import heapq
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hopweave.arrays import Array
from hopweave.receiver.diagnosis import Witness
from hopweave.receiver.iq.recording import Recording
from hopweave.receiver.stream import Findings, Packet, Receiver

if TYPE_CHECKING:
    from hopweave_lab.receiving.spectrogram import Spectrogram


def read_recording(
    recording: Recording,
    show: Callable[[Packet], None] | None,
    *,
    sync_word: int,
    swap_iq: bool,
    picture: "Spectrogram | None",
    note: Callable[[Findings], None] | None = None,
) -> str:
    """Show each packet, and return a summary. A file's come in order, and a pipe's at once."""
    step_s = 1.0 if recording.is_file else 0.25
    receiver = Receiver(recording.sample_rate, sync_word=sync_word, step_s=step_s)
    witness: Witness | None = Witness(recording.sample_rate)
    waiting: list[tuple[float, int, Packet]] = []
    count, duration_s = 0, 0.0
    with _progress(recording) as advance:
        for block in itertools.chain(_until_interrupted(recording), [None]):
            if block is None:
                findings = receiver.finish()
            else:
                block = block.conj() if swap_iq else block
                findings, duration_s = receiver.push(block), receiver.now_s
                if witness:
                    witness.watch(block)
                if picture:
                    picture.watch(block)
            if note:
                note(findings)
            if witness:
                witness.note(findings)
            for packet in findings.packets:
                witness, count = None, count + 1
                heapq.heappush(waiting, (packet.first_s, count, packet))
                if picture:
                    picture.packets.append(packet)
            at_once = block is None or not recording.is_file
            while show and waiting and (at_once or waiting[0][0] < receiver.lookback.oldest_s - 1):
                show(heapq.heappop(waiting)[2])
            advance(duration_s, count)
    summary = f"{recording.name}: {count or 'no'} packet{'s' * (count != 1)} in {duration_s:.1f} s."
    del receiver
    causes = witness.explain(sync_word, recording.format, recording.opening) if witness else []
    return " ".join([summary, *causes])


def _until_interrupted(recording: Recording) -> Iterator[Array]:
    """Ctrl-C is how a pipe from a radio ends."""
    try:
        yield from recording.blocks()
    except KeyboardInterrupt:
        if recording.is_file:
            raise


@contextmanager
def _progress(recording: Recording) -> Iterator[Callable[[float, int], None]]:
    if not sys.stderr.isatty():
        # Rich takes as long to import as a few seconds of air do to decode.
        yield lambda _s, _count: None
        return
    from hopweave_lab.terminal import progress_bar

    with progress_bar() as show:
        yield lambda done_s, count: show(
            f"{recording.name}: {count} packets in {done_s:.0f} s",
            done_s / (recording.duration_s or math.inf),
        )
