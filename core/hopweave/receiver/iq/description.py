"""What a file says of its samples."""

from datetime import datetime
from typing import NamedTuple

from hopweave.receiver.iq.formats import SampleFormat


class Description(NamedTuple):
    """None stands for whatever is not said."""

    format: SampleFormat | None = None
    sample_rate: float | None = None
    centre_hz: float | None = None
    size_bytes: int | None = None
    started: datetime | None = None

    def over(self, other: "Description") -> "Description":
        """This one, with its gaps filled from another."""
        return other._replace(**{k: v for k, v in self._asdict().items() if v is not None})
