"""How samples are laid out in bytes."""

import re
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.errors import HopweaveError

_ALIASES = {
    **dict.fromkeys(("cfile", "fc32", "complex", "complex64"), "cf32"),
    **dict.fromkeys(("cs16", "sc16"), "ci16"),
    **dict.fromkeys(("cs8", "sc8", "complex16s"), "ci8"),
    "complex16u": "cu8",
}
_NAME = re.compile(r"c(f32|f64|[iu]8|[iu]16|i24|[iu]32)(?:_([lb])e)?")
# No radio gives more, and the receiver's squares of it would overflow.
_LARGEST = 1e9


class SampleFormat(NamedTuple):
    """I, then Q. Formats have SigMF's names."""

    kind: str
    """f, i or u."""
    bits: int
    order: str = "<"

    @classmethod
    def find(cls, name: str) -> "SampleFormat | None":
        name = name.strip().lower()
        match = _NAME.fullmatch(_ALIASES.get(name, name))
        return match and cls(match[1][0], int(match[1][1:]), ">" if match[2] == "b" else "<")

    @classmethod
    def parse(cls, name: str) -> "SampleFormat":
        if found := cls.find(name):
            return found
        raise HopweaveError(f"the format must be cf32, ci16, ci8 or cu8, not {name!r}")

    @property
    def name(self) -> str:
        return f"c{self.kind}{self.bits}" + "_be" * (self.order == ">")

    @property
    def size(self) -> int:
        """Of one sample, in bytes."""
        return self.bits // 4

    def values(self, data: bytes) -> Array:
        """The whole samples' I and Q values, as they are stored."""
        count = len(data) // self.size * 2
        if self.bits != 24:
            return np.frombuffer(data, f"{self.order}{self.kind}{self.bits // 8}", count)
        padded = np.zeros((count, 4), np.uint8)
        place = slice(1, 4) if self.order == "<" else slice(0, 3)
        padded[:, place] = np.frombuffer(data, np.uint8, 3 * count).reshape(-1, 3)
        return np.asarray(padded.view(f"{self.order}i4")[:, 0] >> 8)

    def decode(self, data: bytes) -> Array:
        """A value that is not a number, or is absurdly large, becomes zero."""
        values = self.values(data)
        if self.kind == "f":
            with np.errstate(invalid="ignore"):
                if len(values) and not -_LARGEST < values.min() <= values.max() < _LARGEST:
                    values = np.where(abs(values) < _LARGEST, values, 0)
            return values.astype(np.float32, copy=False).view(np.complex64)
        scaled, half = values.astype(np.float32), 2 ** (self.bits - 1)
        if self.kind == "u":
            scaled -= half - 0.5
        scaled *= 1 / half
        return scaled.view(np.complex64)

    def encode(self, samples: Array) -> bytes:
        """Integers are rounded and clipped."""
        values = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if self.kind != "f":
            half, unsigned = 2 ** (self.bits - 1), self.kind == "u"
            values = np.rint(values * half - unsigned / 2).clip(-half, half - 1) + unsigned * half
        return values.astype(f"{self.order}{self.kind}{self.bits // 8}").tobytes()


CF32, CI16, CI8, CU8 = (SampleFormat.parse(name) for name in ("cf32", "ci16", "ci8", "cu8"))


def likely_format(data: bytes) -> SampleFormat | None:
    """The common format in which these bytes look most like a signal, if they do in any."""
    if np.count_nonzero(np.frombuffer(data, np.uint8)) < 2048:
        return None
    with np.errstate(invalid="ignore"):
        sizes = abs(CF32.values(data))
        sizes = sizes[sizes != 0]
        if ((sizes > 1e-12) & (sizes < _LARGEST)).sum() > 0.99 * len(sizes):
            return CF32
    costs = {candidate: _bits_per_byte(candidate, data) for candidate in (CI16, CI8, CU8)}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] < 7.9 else None


def _bits_per_byte(candidate: SampleFormat, data: bytes) -> float:
    """What the bytes would compress to, as Gaussian noise of the spectrum that they have."""
    samples = candidate.decode(data) * 2 ** (candidate.bits - 1)
    frames = samples[: len(samples) // 64 * 64].reshape(-1, 64) * np.hanning(64)
    variances = (abs(np.fft.fft(frames)) ** 2).mean(axis=0) / (2 * (np.hanning(64) ** 2).sum())
    return float(np.log2(2 * np.pi * np.e * (variances + 1 / 12)).mean() / candidate.size)
