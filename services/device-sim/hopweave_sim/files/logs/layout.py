"""Where one kind of message keeps each value of an uplink."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hopweave_sim.files.records import Names, Record


@dataclass(frozen=True, kw_only=True)
class Layout:
    program: str | None = None
    """The format's name, for people. None if the keys were guessed from their names."""
    is_uplink: bool = True
    omits_zeros: bool = False
    """Whether a missing frame counter is 0, as in protobuf's JSON."""
    is_base64: bool = False
    """Whether payloads are sure to be Base64, even where they look like hex."""

    time: Names = ()
    counter: Names = ()
    """The gateway's 32-bit count of microseconds."""
    stamp: Names = ()
    """A second clock, such as the logger's, for where there is no `time`."""

    data_rate: Names = ()
    modulation: Names = ()
    width: Names = ()
    coding_rate: Names = ()
    other_modulation: Names = ()
    """Only LoRa and FSK have a value here."""
    spreading_factor: Names = ()
    """Some logs fill this in for LR-FHSS too."""
    region: Names = ()
    frequency: Names = ()
    power: Names = ()

    dev_addr: Names = ()
    device: Names = ()
    """Any other name of the device."""
    frame_counter: Names = ()
    port: Names = ()
    gateway: Names = ()
    signal: Names = ()

    frame: Names = ()
    application_payload: Names = ()
    payload: Names = ()
    """Either of the two above."""
    frame_size: Names = ()
    application_size: Names = ()
    size: Names = ()
    """Either of the two above."""
    options: Names = ()
    """The MAC commands in the frame's header, in the payload's encoding."""
    options_size: Names = ()

    @property
    def rate(self) -> Names:
        """Every key that says how the uplink was modulated."""
        lr_fhss = (*self.data_rate, *self.modulation, *self.width)
        return (*lr_fhss, *self.other_modulation, *self.spreading_factor)

    @property
    def content(self) -> Names:
        return (*self.frame, *self.application_payload, *self.payload)

    def keys(self) -> dict[str, Names]:
        return {value: keys for value, keys in vars(self).items() if isinstance(keys, tuple)}

    def with_keys(self, change: Callable[[str, Names], Names]) -> "Layout":
        changed: dict[str, Any] = {
            value: change(value, keys) for value, keys in self.keys().items()
        }
        return replace(self, **changed)

    def below(self, parent: str) -> "Layout":
        """The same message, inside the member with this key."""
        return self.with_keys(lambda _, keys: tuple(parent + key for key in keys))


class Entry(NamedTuple):
    """A record of a log, and where its values are."""

    record: Record
    layout: Layout
