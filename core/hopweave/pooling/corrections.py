"""The corrections that are in force: from each radio's time and frequency to the network's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hopweave.arrays import Array, formula, stack
from hopweave.v1.calibration_pb2 import Calibration
from hopweave.v1.forwarding_pb2 import Correction
from hopweave.wire.forwarding import LATEST_US
from hopweave.wire.table import Table, column

_OF_CORRECTION = ("at_us", "clock_offset_us", "clock_rate_ppb", "carrier_ppb", "wrong_for_ms")
_OF_GATEWAY = ("eui", "state", "group", "fixed", "jumped_ms")


@formula
def corrected(time_us: Any, hz: Any, coefficients: Array) -> tuple[Any, Any]:
    """A radio's time and frequency, as the network's."""
    near_us = time_us - coefficients[1]
    gained_us = np.int64(np.rint((near_us - coefficients[0]) * (coefficients[2] / 1e9)))
    placed_us = np.minimum(np.maximum(near_us - gained_us, 1), LATEST_US - 1)
    return placed_us, hz - np.int64(np.rint(hz * (coefficients[3] / 1e9)))


@dataclass(eq=False)
class Corrections(Table):
    """One row for each gateway, by EUI. The columns are those of `calibration.proto`."""

    eui: Array = column("u8")
    state: Array = column("i8")
    group: Array = column("i8")
    fixed: Array = column("?")
    jumped_ms: Array = column("i8")
    at_us: Array = column("i8")
    clock_offset_us: Array = column("i8")
    clock_rate_ppb: Array = column("i8")
    carrier_ppb: Array = column("i8")
    wrong_for_ms: Array = column("i8")

    @classmethod
    def parse(cls, data: bytes) -> Self:
        gateways = sorted(Calibration.FromString(data).gateways, key=lambda gateway: gateway.eui)
        values = {name: [getattr(g, name) for g in gateways] for name in _OF_GATEWAY}
        values |= {name: [getattr(g.correction, name) for g in gateways] for name in _OF_CORRECTION}
        return cls(**{n: np.array(values[n], c.dtype) for n, c in vars(cls.empty()).items()})

    def serialise(self) -> bytes:
        message = Calibration()
        for row in range(len(self)):
            fields = {name: getattr(self, name)[row].item() for name in _OF_GATEWAY}
            message.gateways.add(correction=self._message(row), **fields)
        return message.SerializeToString()

    def of(self, eui: int) -> Correction | None:
        """What to send a gateway, unless it takes no corrections."""
        (row,), (applies,) = self._rows(np.array([eui], np.uint64))
        return self._message(row) if applies else None

    def to_network(self, euis: Array, time_us: Array, hz: Array) -> tuple[Array, Array]:
        """Times and frequencies as these gateways' radios gave them, to the network's: int64."""
        rows, applies = self._rows(euis)
        if not applies.any():
            return time_us, hz
        return corrected(time_us, hz, self.coefficients()[:, rows] * applies)

    def coefficients(self) -> Array:
        """int64 (4, gateways), for `corrected`. They are zero where none are taken."""
        columns = self.at_us, self.clock_offset_us, self.clock_rate_ppb, self.carrier_ppb
        return np.asarray(stack(*columns) * ~self.fixed)

    def jumps_since(self, earlier: "Corrections") -> dict[int, int]:
        """The gateways whose hops have moved, each with when it began to be wrong, in ms."""
        before = dict(zip(earlier.eui.tolist(), earlier.jumped_ms.tolist(), strict=True))
        columns = self.eui.tolist(), self.jumped_ms.tolist(), self.wrong_for_ms.tolist()
        return {
            eui: jumped_ms - wrong_for_ms
            for eui, jumped_ms, wrong_for_ms in zip(*columns, strict=True)
            if jumped_ms > before.get(eui, 0)
        }

    def _rows(self, euis: Array) -> tuple[Array, Array]:
        if not len(self):
            return np.zeros(len(euis), np.int64), np.zeros(len(euis), bool)
        rows = np.minimum(self.eui.searchsorted(euis), len(self) - 1)
        return rows, (self.eui[rows] == euis) & ~self.fixed[rows]

    def _message(self, row: int) -> Correction:
        return Correction(**{name: getattr(self, name)[row].item() for name in _OF_CORRECTION})
