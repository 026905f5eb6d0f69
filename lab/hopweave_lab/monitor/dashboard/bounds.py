"""What keeps the dashboard's memory and work bounded, whatever the load."""

from collections import OrderedDict
from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

FULL_PER_S = 100
_THINNING = 4


class Latest(OrderedDict[_Key, _Value]):
    """A mapping that keeps only the entries that were put last."""

    def __init__(self, limit: int) -> None:
        super().__init__()
        self._limit = limit

    def put(self, key: _Key, value: _Value) -> None:
        self[key] = value
        self.move_to_end(key)
        if len(self) > self._limit:
            self.popitem(last=False)


class Sampler:
    """In each second it takes the first 100 items, then 100 from every 4th, then every 16th..."""

    def __init__(self) -> None:
        self._second = self._taken = self._to_skip = 0

    def weight(self, second: int) -> int:
        """How many items this one stands for. Zero means that it is left out."""
        if second != self._second:
            self._second, self._taken, self._to_skip = second, 0, 0
        if self._to_skip:
            self._to_skip -= 1
            return 0
        stride: int = _THINNING ** (self._taken // FULL_PER_S)
        self._taken, self._to_skip = self._taken + 1, stride - 1
        return stride
