"""One packet's soft values, as they come in from several radios."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.header import Header
from hopweave.phy.payload import PayloadCode, payload_code
from hopweave.pooling.combining import BitCopies, SymbolCopies, information_bits
from hopweave.pooling.decoding import Attempts, decode
from hopweave.wire.soft import SoftValues, unpack_llrs

MOST_COPIES = 2000
"""Of one packet."""

_Key = tuple[int, int, bytes]


class Decoded(NamedTuple):
    payload: bytes
    radios: Array
    """With `fragments`: the soft values that agree with the payload."""
    fragments: Array


class Gathering:
    def __init__(self, word: int) -> None:
        header = Header.of(word)
        self.code = payload_code(int(header.payload_bytes), int(header.coding_rate))
        self.attempts = Attempts()
        self._keys: dict[_Key, None] = {}
        self._radios, self._values = np.empty(0, np.uint64), SoftValues.empty()
        self._hard = self._radios, self._values

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, radio: int, values: SoftValues) -> int:
        """How many are new. A radio has one set of symbols for a hop, or several bursts."""
        rows = []
        for row, fragment in enumerate(values.fragment.tolist()):
            key = radio, fragment, b"" if values.llrs is None else values.llrs[row].tobytes()
            is_new = key not in self._keys and len(self) < MOST_COPIES
            if is_new and fragment < self.code.fragment_count:
                self._keys[key] = None
                rows.append(row)
        if rows:
            self._radios = np.append(self._radios, np.full(len(rows), radio, np.uint64))
            self._values = SoftValues.concatenate([self._values, values[np.array(rows)]])
        return len(rows)

    def set_hard_copies(self, radios: Array, values: SoftValues) -> None:
        """Each counts unless its radio has given soft values of that fragment."""
        self._hard = radios, values

    def sinr(self, *, hard: bool = True) -> Array:
        """Each fragment's Es/N0, over all its copies."""
        values = self._copies() if hard else self._values
        return np.bincount(values.fragment, values.sinr, self.code.fragment_count)

    @property
    def information(self) -> float:
        """What there is, over the least that could give the payload."""
        bits = information_bits(self.sinr()) @ np.bitwise_count(self.code.masks)
        return float(bits / self.code.message_bits)

    def _copies(self) -> SoftValues:
        radios, hard = self._hard
        softened = {key[:2] for key in self._keys}
        places = zip(radios.tolist(), hard.fragment.tolist(), strict=True)
        kept = np.array([place not in softened for place in places], bool)
        return SoftValues.concatenate([self._values, hard[kept]])


def decode_gathered(packets: Sequence[Gathering]) -> list[Decoded | None]:
    """Try those that have enough to stand a chance."""
    by_code: dict[PayloadCode, list[Gathering]] = {}
    for packet in packets:
        if not packet.attempts.is_over and packet.information >= 1:
            by_code.setdefault(packet.code, []).append(packet)
    found: dict[Gathering, Decoded] = {}
    for code, alike in by_code.items():
        parts = [packet._copies() for packet in alike]
        values, sizes = SoftValues.concatenate(parts), [len(part) for part in parts]
        agrees = _decode(code, alike, np.arange(len(alike)).repeat(sizes), values)
        for packet, own in zip(alike, np.split(agrees, np.cumsum(sizes)[:-1]), strict=True):
            if (payload := packet.attempts.payload) is not None:
                used = own[: len(packet)]
                found[packet] = Decoded(
                    payload, packet._radios[used], packet._values.fragment[used]
                )
    return [found.get(packet) for packet in packets]


def _decode(
    code: PayloadCode, packets: list[Gathering], owners: Array, values: SoftValues
) -> Array:
    has_symbols = np.zeros(len(values), bool) if values.symbols is None else values.symbols.any(1)
    fine, plain = values[has_symbols], values[~has_symbols]
    llrs = np.zeros((len(plain), 24), np.uint8) if plain.llrs is None else plain.llrs
    agreeing = decode(
        code,
        [packet.attempts for packet in packets],
        SymbolCopies(owners[has_symbols], fine.fragment, fine.sinr, fine.unpack_symbols()),
        BitCopies(owners[~has_symbols], plain.fragment, unpack_llrs(llrs)),
    )
    agrees = np.empty(len(values), bool)
    agrees[np.argsort(~has_symbols, kind="stable")] = agreeing
    return agrees
