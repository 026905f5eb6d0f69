"""A batch of rows, held as one array per column and sent as one `bytes` field per column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from hopweave.arrays import Array

_Message = TypeVar("_Message", bound=Message)


class MalformedError(ValueError):
    """A message, or one table in it, that cannot be read."""


def parse(kind: type[_Message], data: bytes) -> _Message:
    try:
        return kind.FromString(data)
    except DecodeError as error:
        raise MalformedError(f"not a {kind.__name__} message") from error


def column(dtype: str, *, optional: bool = False) -> Any:
    """Declare a column. An optional one may be None, which is the same as all zeros."""
    metadata = {"dtype": np.dtype(dtype)}
    return field(default=None, metadata=metadata) if optional else field(metadata=metadata)


class _Schema(NamedTuple):
    columns: tuple[tuple[str, np.dtype[Any], bool], ...]
    """Each one's name, its type, and whether it is optional."""
    values_of: Callable[[Any], tuple[Any, ...]]
    """Of a table or a message."""


def _declared(table: type) -> _Schema:
    columns = tuple((f.name, f.metadata["dtype"], f.default is None) for f in fields(table))
    get = attrgetter(*(name for name, _, _ in columns))
    return _Schema(columns, get if len(columns) > 1 else lambda source: (get(source),))


_schema: Callable[[type], _Schema] = cache(_declared)


@dataclass(eq=False)
class Table:
    """A subclass declares its columns under the names of a message's fields."""

    def __len__(self) -> int:
        return len(getattr(self, self.__match_args__[0]))  # type: ignore[misc]

    def __getitem__(self, rows: Any) -> Self:
        """Select rows by a slice, a mask or indices."""
        return type(self)(*[None if c is None else c[rows] for c in vars(self).values()])

    @classmethod
    def empty(cls) -> Self:
        return cls(
            *(None if optional else np.empty(0, t) for _, t, optional in _schema(cls).columns)
        )

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        if len(tables) <= 1:
            return tables[0] if tables else cls.empty()
        columns: list[Array | None] = []
        for name, dtype, optional in _schema(cls).columns:
            parts = [getattr(table, name) for table in tables]
            if optional and all(part is None for part in parts):
                columns.append(None)
                continue
            if optional:
                parts = [
                    np.zeros(len(table), dtype) if part is None else part
                    for table, part in zip(tables, parts, strict=True)
                ]
            columns.append(np.concatenate(parts))
        return cls(*columns)

    @classmethod
    def count_rows(cls, message: Message) -> int:
        """Raises MalformedError unless all the columns have the same, whole number of rows."""
        columns, values_of = _schema(cls)
        sizes = [*map(len, values_of(message))]
        rows = sizes[0] // columns[0][1].itemsize
        for (name, dtype, optional), size in zip(columns, sizes, strict=True):
            if size != rows * dtype.itemsize and (size or not optional):
                raise MalformedError(f"{cls.__name__}.{name} does not have {rows} rows")
        return rows

    @classmethod
    def read(cls, message: Message) -> Self:
        """The arrays are read-only views of the fields."""
        return cls.read_many([message], [cls.count_rows(message)])

    @classmethod
    def read_many(cls, messages: Sequence[Message], rows: Sequence[int]) -> Self:
        """Read as one table several messages whose rows have been counted."""
        (declared, values_of), columns = _schema(cls), list[Array | None]()
        gathered = zip(*map(values_of, messages), strict=True) if messages else [()] * len(declared)
        for (_, dtype, optional), parts in zip(declared, gathered, strict=True):
            if optional and not any(parts):
                columns.append(None)
                continue
            if optional and not all(parts):
                parts = tuple(
                    p or bytes(n * dtype.itemsize) for p, n in zip(parts, rows, strict=True)
                )
            columns.append(np.frombuffer(b"".join(parts), dtype))
        return cls(*columns)

    def write(self, message: Message) -> None:
        columns, values_of = _schema(type(self))
        for (name, dtype, _), values in zip(columns, values_of(self), strict=True):
            if values is not None and len(values):
                setattr(message, name, np.asarray(values, dtype.base).tobytes())
