"""MQTT messages as plain rows, to be compared with what a rule expects and shown to a person."""

import time
from typing import Any, NamedTuple

from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.events import events_of

Fields = dict[str, Any]

UNKNOWN_FIELDS = bytes.fromhex("a006 2a  aa06 03 616263")
"""Fields 100 and 101, a number and a string, which no message of this version has."""
GARBAGE = b"\xff" * 11
"""No protobuf message begins with a number that long."""

_SHOWN_ROWS, _SHOWN_BYTES = 6, 96
_OF_THE_MESSAGE = ("time_us", "kind", "gateway", "topic", "bytes", "start")


class Row(NamedTuple):
    """A row of a table, an item of a list, or a flag that is set."""

    kind: str
    fields: Fields
    message: "Exchanged"

    def has(self, fields: Fields) -> bool:
        return not self.differences(fields)

    def differences(self, fields: Fields) -> list[str]:
        return [name for name, value in fields.items() if self.fields.get(name) != value]


class Exchanged:
    """A message that the kit sent or received, with its events as rows."""

    def __init__(self, message: Message) -> None:
        _, self.topic, self.payload = message
        self.time_s = time.monotonic()
        self.rows = [
            Row(event["kind"], {k: v for k, v in event.items() if k not in _OF_THE_MESSAGE}, self)
            for event in events_of(message)
        ]
        problems = (row.fields["problem"] for row in self.rows if [*row.fields] == ["problem"])
        self.problem: str = next(problems, "")
        """Why it cannot be read, or not all of it. A row that is merely impossible can be read."""

    def lines(self, first: Row | None = None) -> list[str]:
        """A long message is cut short, but never before the row given."""
        start = next((place for place, row in enumerate(self.rows) if row is first), 0)
        start = start if start >= _SHOWN_ROWS else 0
        shown = self.rows[start : start + _SHOWN_ROWS]
        lines = [f"{row.kind} {spell(row.fields)}".rstrip() for row in shown]
        if len(shown) < len(self.rows):
            lines.append(f"and {len(self.rows) - len(shown)} more rows")
        more = "..." if len(self.payload) > _SHOWN_BYTES else ""
        lines.append(f"{len(self.payload)} bytes: {self.payload[:_SHOWN_BYTES].hex()}{more}")
        return [self.topic, *(f"  {line}" for line in lines)]


def spell(fields: Fields) -> str:
    spelt = {k: hex(v) if k in ("word", "gateway") and v else repr(v) for k, v in fields.items()}
    return " ".join(f"{name}={text}" for name, text in spelt.items())
