"""SigMF metadata.

It is read as plain JSON. The `sigmf` package wants the whole data file, and refuses a cut one.
"""

import json
import logging
import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from hopweave.errors import HopweaveError
from hopweave.receiver.iq.description import Description
from hopweave.receiver.iq.formats import SampleFormat

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz")

log = logging.getLogger(__name__)


class Metadata(NamedTuple):
    description: Description
    dataset: str | None
    """The data file's name, where it is not the usual one."""
    header_bytes: int
    trailing_bytes: int


def parse_metadata(text: bytes) -> Metadata:
    try:
        try:
            document = json.loads(text)
        except UnicodeDecodeError:
            # Only free text can be in a legacy code page, and none of that is used.
            document = json.loads(text.decode("latin-1"))
    except (ValueError, RecursionError) as error:
        raise HopweaveError(f"the SigMF metadata is not JSON: {error}") from None
    if not isinstance(document, dict) or not isinstance(top := document.get("global"), dict):
        raise HopweaveError('the SigMF metadata has no "global" object')
    captures = document.get("captures") or [{}]
    if not isinstance(captures, list) or not all(isinstance(one, dict) for one in captures):
        raise HopweaveError('"captures" must be a list of objects')

    datatype = top.get("core:datatype")
    found = SampleFormat.find(str(datatype))
    if datatype is not None and not found:
        raise HopweaveError(f"core:datatype must be complex, such as cf32_le, not {datatype!r}")
    if (_number(top, "core:num_channels") or 1) != 1:
        raise HopweaveError("the recording has several channels: save one of them alone")
    if any(_number(capture, "core:header_bytes") for capture in captures[1:]):
        raise HopweaveError("the recording has headers among its samples: save the samples alone")
    centres = [hz for capture in captures if (hz := _number(capture, "core:frequency")) is not None]
    if len(set(centres)) > 1:
        log.warning(
            "the radio was retuned during the recording: frequencies go by its first centre"
        )
    rate, dataset = _number(top, "core:sample_rate"), top.get("core:dataset")
    return Metadata(
        Description(found, rate, centres[0] if centres else None, None, _started(captures[0])),
        dataset if isinstance(dataset, str) else None,
        int(_number(captures[0], "core:header_bytes") or 0),
        int(_number(top, "core:trailing_bytes") or 0),
    )


def _number(section: dict[str, Any], key: str) -> float | None:
    if (value := section.get(key)) is None:
        return None
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(number := float(value)) and (number >= 0 or key == "core:frequency"):
            return number
    raise HopweaveError(f"{key} must be a number that is not negative, not {value!r}")


def _started(capture: dict[str, Any]) -> datetime | None:
    try:
        started = datetime.fromisoformat(capture["core:datetime"])
    except (KeyError, TypeError, ValueError):
        return None
    if _number(capture, "core:sample_start"):
        return None
    return started.astimezone(UTC) if started.tzinfo else started.replace(tzinfo=UTC)
