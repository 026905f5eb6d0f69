"""Which program wrote a log's record, and so where its values are.

Each program's module has `recognise`, which gives the layout of a message that it knows.
"""

import functools
from dataclasses import replace

from hopweave_sim.files.logs import chirpstack, guess, lorawan_server, semtech, things_stack
from hopweave_sim.files.logs.layout import Layout
from hopweave_sim.files.records import Columns, Fit, Names, columns_of, key_of

_READERS = (things_stack, chirpstack, lorawan_server, semtech)
_MAX_PARENTS = 20


@functools.lru_cache(maxsize=1024)
def layout_of(columns: Columns) -> Layout:
    """A layout whose keys are all among the columns."""
    usual = guess.by_name(columns)
    known = _recognise(columns) or (not usual.rate and _recognise_below(columns))
    if not known:
        return guess.by_path(columns, usual)
    own = known.with_keys(lambda _, keys: columns.present(keys))

    # People add columns of their own to an export, and rename others.
    def completed(value: str, keys: Names) -> Names:
        added: Names = getattr(usual, value)
        if value == "time" and known.program != things_stack.EVENTS:
            return columns.present((*columns.present(guess.TIME), *keys, *added))
        if value == "stamp":
            return (*added, *keys)
        is_settled = own.content and value in ("frame", "application_payload", "payload")
        return keys if is_settled else keys or added

    # A table has no omitted keys, but it may have omitted columns.
    omits_zeros = known.omits_zeros and (not columns.is_table or bool(own.frame_counter))
    return replace(own.with_keys(completed), omits_zeros=omits_zeros)


@functools.lru_cache(maxsize=1024)
def fit_as_uplink(columns: Columns) -> Fit:
    return Fit.MESSAGE if layout_of(columns).program else guess.fit(columns)


def _recognise(columns: Columns) -> Layout | None:
    return next(filter(None, (reader.recognise(columns) for reader in _READERS)), None)


def _recognise_below(columns: Columns) -> Layout | None:
    """Log collectors put a message's columns below a parent, as in `json.txInfo.frequency`."""
    if not columns.is_table:
        return None
    paths = [label.split(".") for label in columns.labels]
    parents = (".".join(path[:n]) + "." for n in (1, 2) for path in paths if len(path) > n)
    for parent in list(dict.fromkeys(parents))[:_MAX_PARENTS]:
        inner = [label.removeprefix(parent) for label in columns.labels if label.startswith(parent)]
        if layout := _recognise(columns_of(tuple(inner), is_table=True)):
            return layout.below(key_of(parent))
    return None
