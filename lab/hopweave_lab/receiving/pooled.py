"""Several recordings as several gateways. Their packets are printed once all have been read."""

import json
import sys
from collections.abc import Iterator
from functools import partial

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.pooling.recordings import Listener, Pool, Pooled
from hopweave.receiver.iq.description import Description
from hopweave.receiver.iq.recording import STANDARD_INPUT, Recording, open_recording
from hopweave_lab.receiving import lines


class Recordings:
    def __init__(self, given: Description, *, sync_word: int, swap_iq: bool) -> None:
        self._given, self._sync_word, self._swap_iq = given, sync_word, swap_iq
        self._recordings: list[Recording] = []
        self._listeners: list[Listener] = []

    def add(self, source: str, recording: Recording) -> Listener:
        """What is found in the recording should be noted in the listener."""
        again = recording.is_file and source != STANDARD_INPUT
        replay = partial(self._read_again, source) if again else tuple
        self._recordings.append(recording)
        self._listeners.append(Listener(recording.sample_rate, replay, recording.centre_hz))
        return self._listeners[-1]

    def show(self, *, as_json: bool) -> None:
        if not self._recordings:
            return
        starts = [each.started.timestamp() for each in self._recordings if each.started]
        if len(starts) == len(self._listeners):
            for listener, started_s in zip(self._listeners, starts, strict=True):
                listener.started_s = started_s - min(starts)
        pool, count, soft = Pool(self._listeners, self._sync_word), 0, 0
        for pooled in pool.packets():
            if not count and not as_json:
                print(f"{lines.HEADING}  [recordings]")
            print(self._line(pooled, as_json=as_json), flush=True)
            count, soft = count + 1, soft + pooled.is_soft
        for radio in range(len(self._recordings)):
            print(self._alignment(pool, radio), file=sys.stderr)
        print(
            f"Together: {count or 'no'} packet{'s' * (count != 1)}, {soft} by soft pooling.",
            file=sys.stderr,
        )

    def _read_again(self, source: str) -> Iterator[Array]:
        try:
            with open_recording(source, self._given) as recording:
                for block in recording.blocks():
                    yield block.conj() if self._swap_iq else block
        except (OSError, HopweaveError) as error:
            print(f"hopweave: {source} gives no soft values: {error}", file=sys.stderr)

    def _line(self, pooled: Pooled, *, as_json: bool) -> str:
        fields = lines.record(pooled.packet, self._recordings[pooled.basis])
        if as_json:
            names = [self._recordings[radio].name for radio in pooled.contributors]
            return json.dumps(fields | {"contributors": names, "soft": pooled.is_soft})
        numbers = ("+" if pooled.is_soft else ", ").join(str(n + 1) for n in pooled.contributors)
        return f"{lines.as_text(fields)}  [{numbers}]"

    def _alignment(self, pool: Pool, radio: int) -> str:
        name, (basis, later_s, higher_hz) = self._recordings[radio].name, pool.alignment(radio)
        if [radio] in pool.groups:
            return f"[{radio + 1}] {name} shares no packet with another, so it is not pooled."
        if basis == radio:
            return f"[{radio + 1}] {name} gives the times and frequencies."
        return (
            f"[{radio + 1}] {name} began {abs(later_s):.4f} s "
            f"{'after' if later_s >= 0 else 'before'} [{basis + 1}], and reads {higher_hz:+.0f} Hz."
        )
