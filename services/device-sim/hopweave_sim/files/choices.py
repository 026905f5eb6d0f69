"""The settings that choose where a file can be read in two ways."""

from dataclasses import dataclass
from typing import Literal

TimeUnit = Literal["s", "ms", "us", "ns", "days", "counter"]
DateOrder = Literal["day-first", "month-first"]
PayloadKind = Literal["frame", "application"]
RowKind = Literal["packets", "receptions"]
PositionKind = Literal["set", "gps"]


@dataclass(frozen=True, kw_only=True)
class Choices:
    """Each is a key of a scenario's `[traffic]`, and a flag of `hopweave inspect`."""

    time_column: str | None = None
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    payload_is: PayloadKind | None = None
    rows_are: RowKind | None = None
    position: PositionKind | None = None


NO_CHOICES = Choices()


def how_to_choose(key: str, first: str, second: str) -> str:
    """The end of a message that has named two readings."""
    flag = key.partition(".")[2].replace("_", "-")
    return f"set {key} (--{flag} for inspect) to {first!r} or {second!r}"
