"""A batch of rows, held as one array per column and sent as one `bytes` field per column."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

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


_Schema = tuple[tuple[str, np.dtype[Any], bool], ...]
_schemas: dict[type, _Schema] = {}


def _schema(table: type["Table"]) -> _Schema:
    """Each column's name, its type, and whether it is optional."""
    if table not in _schemas:
        declared = fields(table)
        _schemas[table] = tuple((f.name, f.metadata["dtype"], f.default is None) for f in declared)
    return _schemas[table]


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
        return cls(*(None if optional else np.empty(0, t) for _, t, optional in _schema(cls)))

    @classmethod
    def concatenate(cls, tables: Sequence[Self]) -> Self:
        if len(tables) <= 1:
            return tables[0] if tables else cls.empty()
        columns: list[Array | None] = []
        for name, dtype, optional in _schema(cls):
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
        schema = _schema(cls)
        rows = len(getattr(message, schema[0][0])) // schema[0][1].itemsize
        for name, dtype, optional in schema:
            size = len(getattr(message, name))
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
        columns: list[Array | None] = []
        for name, dtype, optional in _schema(cls):
            parts = [getattr(message, name) for message in messages]
            if optional and not any(parts):
                columns.append(None)
                continue
            if optional:
                parts = [p or bytes(n * dtype.itemsize) for p, n in zip(parts, rows, strict=True)]
            columns.append(np.frombuffer(b"".join(parts), dtype))
        return cls(*columns)

    def write(self, message: Message) -> None:
        for name, dtype, _ in _schema(type(self)):
            values = getattr(self, name)
            if values is not None and len(values):
                setattr(message, name, np.asarray(values, dtype.base).tobytes())
