"""The recording: JSON Lines, with a first line that names the format and a last that ends it."""

import base64
import codecs
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from hopweave.errors import HopweaveError
from hopweave.wire.forwarding import LATEST_US
from hopweave_lab.traffic.decoder import Message

FORMAT = "hopweave-recording"
VERSION = 1

_FIRST_LINE_CHARACTERS = 4096


class Recorder:
    def __init__(self, path: Path) -> None:
        try:
            # Each line is flushed, so a watcher that is killed loses nothing that it had heard.
            self._file = path.open("x", encoding="ascii", newline="\n", buffering=1)
        except FileExistsError:
            raise HopweaveError(
                f"{path} exists already: delete it, or record to another file"
            ) from None
        self.messages = 0
        self._write({"format": FORMAT, "version": VERSION})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            self._write({"end": True})

    def add(self, message: Message) -> None:
        """Its topic must be without `<prefix>/v1/`, so that the recording suits any prefix."""
        self._write(message._asdict() | {"payload": base64.b64encode(message.payload).decode()})
        self.messages += 1

    def _write(self, entry: dict[str, Any]) -> None:
        self._file.write(json.dumps(entry, separators=(",", ":")) + "\n")


def read_recording(path: Path, *, allow_truncated: bool = False) -> Iterator[Message]:
    """Raises HopweaveError on reaching anything that is wrong."""
    with path.open("rb") as raw:
        # Windows PowerShell saves what passes through it as UTF-16.
        wide = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        text = io.TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", errors="replace")
        _check_format(path, text.readline(_FIRST_LINE_CHARACTERS))
        messages, ended = 0, False
        for number, line in enumerate(text, 2):
            if not line.strip():
                continue
            if ended:
                raise HopweaveError(f"{path}, line {number}: there is more after the end mark")
            entry = _entry(line)
            if entry.get("end") is True:
                ended = True
            elif message := _message(entry):
                messages += 1
                yield message
            elif line.endswith("\n"):
                raise HopweaveError(f"{path}, line {number}: this is not a recorded message")
    if not ended and not allow_truncated:
        raise HopweaveError(
            f"{path} is cut short after {messages} messages: give --allow-truncated to use those"
        )


def _check_format(path: Path, line: str) -> None:
    entry = _entry(line)
    if entry.get("format") != FORMAT or type(version := entry.get("version")) is not int:
        problem = "does not begin as `hopweave watch --record` writes it" if line else "is empty"
        raise HopweaveError(f"{path} is not a recording: it {problem}")
    if version != VERSION:
        raise HopweaveError(
            f"{path} is a recording of version {version}, and this Hopweave reads version {VERSION}"
        )


def _entry(line: str) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _message(entry: dict[str, Any]) -> Message | None:
    match entry:
        case {"time_us": int(time_us), "topic": str(topic), "payload": str(payload)} if (
            0 < time_us < LATEST_US
        ):
            try:
                return Message(time_us, topic, base64.b64decode(payload, validate=True))
            except ValueError:
                return None
    return None
