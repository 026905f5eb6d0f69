"""Events as lines of text or of JSON. Nothing from the network reaches a terminal unescaped."""

import json
from datetime import UTC, datetime, timedelta
from typing import Any

from hopweave_lab.traffic.events import Event

_COLUMNS = ("time_us", "kind", "gateway", "packet")
# JSON has these too. In text they would make a line too long to read.
_DETAILS = (
    *("word", "soft_bits", "symbols", "llrs", "coding_rate", "end_us", "decoded_us"),
    *("wrap_x_m", "wrap_y_m", "at_us", "jumped_ms"),
)
_FREE_TEXT = ("name", "id", "topic", "problem")
_MOST_CHARACTERS = 100
_EPOCH = datetime.fromtimestamp(0, UTC)


def json_line(event: Event) -> str:
    return json.dumps(event, separators=(",", ":"))


def text_line(event: Event) -> str:
    hidden = _COLUMNS if event["kind"] == "malformed" else _COLUMNS + _DETAILS
    fields = [
        f"{name}={_value(name, value)}" for name, value in event.items() if name not in hidden
    ]
    time = _EPOCH + timedelta(microseconds=event["time_us"])
    gateway, packet = event["gateway"] or "-", event.get("packet", "-")
    start = (
        f"{time.time().isoformat('milliseconds')} {event['kind']:<12} {gateway:<16} {packet:<10}"
    )
    return " ".join([start, *fields]).rstrip()


def _value(name: str, value: Any) -> str:
    if name in _FREE_TEXT:
        # `repr` escapes whatever is not printable: control codes, and marks that reorder text.
        return repr(value[:_MOST_CHARACTERS]) + "..." * (len(value) > _MOST_CHARACTERS)
    if name == "gateways":
        return ",".join(f"{eui}:{len(supplied['fragments'])}" for eui, supplied in value.items())
    if name == "soft":
        parts = [f"{eui}:{len(numbers)}" for eui, numbers in value["fragments"].items()]
        return ",".join(["header"] * value["header"] + parts)
    if isinstance(value, list):
        return ",".join(map(str, value))
    return value if isinstance(value, str) else json.dumps(value)
