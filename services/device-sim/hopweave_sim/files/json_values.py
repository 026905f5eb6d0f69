"""JSON values, and their flat form: each text or number under its path."""

import json
import re
from collections.abc import Iterator
from typing import Any

from hopweave_sim.files.records import JsonNumber, key_of

Fields = list[tuple[str, str]]

JSON_START = re.compile(r'(?:\[\s{0,99})?\{\s{0,99}"(?!")')
"""Where an object, or a list of them, begins in other text."""

_MAX_DEPTH = 8


class JsonObject(list[tuple[str, Any]]):
    """An object's members in order. A dict would hide a repeated key."""

    def get(self, key: str) -> Any:
        return next((value for label, value in self if key_of(label) == key), None)


DECODER = json.JSONDecoder(
    object_pairs_hook=JsonObject,
    parse_float=JsonNumber,
    parse_int=JsonNumber,
    parse_constant=str,
    strict=False,
)


def is_list(value: Any) -> bool:
    return type(value) is list


def json_in(text: str) -> Any:
    """The first object or list of objects in a text, or None."""
    if "{" not in text or not (match := JSON_START.search(text)):
        return None
    try:
        return DECODER.raw_decode(text[match.start() :])[0]
    except (json.JSONDecodeError, RecursionError):
        return None


def flatten(label: str, value: Any, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Each value under its path, such as `antennas.0.location.latitude`."""
    if isinstance(value, str):
        # Databases and message queues keep JSON as text.
        if "{" in value and value.lstrip()[0] in "[{" and (inner := json_in(value)):
            yield from flatten(label, inner, depth)
        else:
            yield label, value
    elif not isinstance(value, list):
        yield label, "" if value is None else str(value).lower()
    elif value and depth < _MAX_DEPTH:
        members = value if isinstance(value, JsonObject) else [("0", _first_item(value))]
        for name, member in members:
            yield from flatten(f"{label}.{name}" if label else name, member, depth + 1)


def _first_item(items: list[Any]) -> Any:
    """The first item stands for a list. The others fill its gaps: only some gateways have GPS."""
    first = items[0]
    if len(items) == 1 or not isinstance(first, JsonObject):
        return first
    members: dict[str, Any] = {}
    for item in items:
        if isinstance(item, JsonObject):
            for label, member in item:
                if members.get(label) in (None, ""):
                    members[label] = member
    return JsonObject(members.items())
