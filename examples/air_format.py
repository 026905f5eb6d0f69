"""As much of docs/reference/air-format.md as a gateway needs, in plain Python: headers and hops."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

BIT_US, HEADER_US, FRAGMENT_US = 2048, 233_472, 102_400
SLOT_HZ = 488.28125
HEADER_BITS = 114

_WIDTHS = (80, 176, 280, 376, 688, 792, 1480, 1584, 3120, 3224)
_KEPT_BITS = ("110010100010100", "110010", "110", "1")
# The most positions in a grid, and the seed's bits, the taps and the first state for those.
_REGISTERS = (
    (47, 6, (33, 45, 48, 51, 54, 57), 6),
    (62, 6, (33, 45, 48, 51, 54, 57), 56),
    (99, 7, (65, 68, 71, 72), 6),
    (198, 8, (142, 149), 6),
    (403, 9, (264,), 6),
)
_INTERLEAVED = [p for a in range(4) for start in range(a, 18, 4) for p in range(start, 80, 18)]


class Header(NamedTuple):
    word: int

    @property
    def countdown(self) -> int:
        return self.word >> 2 & 3

    @property
    def grid_step(self) -> int:
        return 8 if self.word >> 18 & 1 else 52

    def is_possible(self, grid_offset: int) -> bool:
        word, width, half = self.word, self.word >> 13 & 15, self.grid_step // 2
        fixed_bits = word & (7 << 21 | 1 << 17 | 3) == 1 << 17
        if not (word >> 24 and fixed_bits and (6 if half == 26 else 0) <= width <= 9):
            return False
        _, seed_bits, taps, _ = self._register()
        return (word >> 4 & 511) >> seed_bits < len(taps) and -half <= grid_offset < half

    def fragment_sizes(self) -> list[int]:
        """The coded bits in each fragment."""
        kept = _KEPT_BITS[self.word >> 19 & 3]
        total = sum(kept[n % len(kept)] == "1" for n in range(3 * (8 * (self.word >> 24) + 22)))
        return [min(48, total - first) for first in range(0, total, 48)]

    def slots(self, grid_offset: int, count: int) -> list[int]:
        """The distance from the channel's centre of the first hops. Fragment 0 has hop 4."""
        positions, step = self._positions(), self.grid_step
        edge = step if positions % 2 else step // 2
        signed = (p if p < positions // 2 else p - positions for p in islice(self._hops(), count))
        return [-(m * step + grid_offset + edge) for m in signed]

    def _positions(self) -> int:
        return _WIDTHS[self.word >> 13 & 15] // self.grid_step

    def _register(self) -> tuple[int, int, tuple[int, ...], int]:
        return next(register for register in _REGISTERS if self._positions() <= register[0])

    def _hops(self) -> Iterator[int]:
        _, seed_bits, taps, state = self._register()
        choice, seed = divmod(self.word >> 4 & 511, 1 << seed_bits)
        while True:
            state = state >> 1 ^ (taps[choice] if state & 1 else 0)
            if (value := state ^ seed or seed) <= self._positions():
                yield value - 1


def decode_header(burst: bytes) -> Header | None:
    bits = [byte >> shift & 1 for byte in burst for shift in range(7, -1, -1)]
    coded = dict(zip(_INTERLEAVED, bits[2:42] + bits[74:114], strict=True))
    # The code is tail-biting, so Viterbi goes round three times and the middle lap is read.
    paths = dict.fromkeys(range(16), (0, 0))
    for step in range(120):
        first, second = coded[step % 40 * 2], coded[step % 40 * 2 + 1]
        longer: dict[int, tuple[int, int]] = {}
        for window in range(32):
            errors, message = paths[window & 15]
            errors += ((window & 0o27).bit_count() ^ first) & 1
            errors += ((window & 0o31).bit_count() ^ second) & 1
            path = errors, message << 1 | window >> 4
            longer[window >> 1] = min(path, longer.get(window >> 1, path))
        paths = longer
    message = min(paths.values())[1] >> 40 & (1 << 40) - 1
    header = Header(message >> 8)
    return header if _crc8(header.word) == message & 255 and header.is_possible(0) else None


def _crc8(word: int) -> int:
    crc = 0xFF
    for shift in range(31, -1, -1):
        crc = crc << 1 & 0xFF ^ (0x2F if (crc >> 7 ^ word >> shift) & 1 else 0)
    return crc
