"""The JSON Lines forms of the encoder and the decoder."""

import io
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from hopweave.errors import HopweaveError
from hopweave.phy import frame
from hopweave.phy.copies import FragmentCopies
from hopweave.phy.data_rates import data_rate
from hopweave.phy.packet import encode_packet
from hopweave.phy.payload import payload_code
from hopweave.phy.reconstruction import Verdict, reconstruct

Record = dict[str, Any]

_Value = TypeVar("_Value")
_KINDS = {int: "a whole number", str: "text", list: "a list"}
_MAX_LINE = 1 << 20


def encode_record(record: Record) -> Record:
    if "data_rate" in record:
        rate = data_rate(_field(record, "data_rate", str))
        record = {
            "coding_rate": rate.coding_rate.label,
            "grid_step": rate.grid_step,
            "width_slots": rate.width_slots,
            "header_count": rate.replicas,
            "grid_offset": 0,
        } | record
    try:
        payload = bytes.fromhex(_field(record, "payload", str))
    except ValueError:
        raise HopweaveError("payload must be pairs of hex digits") from None
    air = encode_packet(
        payload,
        coding_rate=frame.CodingRate.parse(_field(record, "coding_rate", str).strip()),
        width_slots=_field(record, "width_slots", int),
        grid_step=_field(record, "grid_step", int),
        replicas=_field(record, "header_count", int),
        hop_id=_field(record, "hop_id", int),
        grid_offset=_field(record, "grid_offset", int),
    )
    return {
        "bursts": [(bits + ord("0")).tobytes().decode() for bits in air.bursts],
        "slots": air.slots,
    }


def decode_record(record: Record) -> Record:
    rate = frame.CodingRate.parse(_field(record, "coding_rate", str).strip())
    length, given = _field(record, "payload_length", int), _field(record, "fragments", list)
    if not 1 <= length <= frame.MAX_PAYLOAD_BYTES:
        raise HopweaveError(f"payload_length must be from 1 to {frame.MAX_PAYLOAD_BYTES}")
    code = payload_code(length, rate)
    if len(given) != code.fragment_count:
        raise HopweaveError(
            f"{length} bytes at rate {rate.label} make {code.fragment_count} fragments, "
            f"not {len(given)}: write null for a lost one"
        )
    numbers = np.array([number for number, bits in enumerate(given) if bits is not None], np.int64)
    values = np.zeros(len(numbers), np.uint64)
    for row, number in enumerate(numbers.tolist()):
        bits, size = given[number], frame.fragment_bits(length, rate, number)
        if not isinstance(bits, str) or len(bits) != size or set(bits) - {"0", "1"}:
            raise HopweaveError(f"fragment {number} must be null or a string of {size} bits")
        values[row] = int(bits.ljust(frame.FRAGMENT_BITS, "0"), 2)
    found = reconstruct(
        code, FragmentCopies(np.zeros_like(numbers), numbers, values, np.zeros_like(values)), 1
    )
    verdict = Verdict(found.verdicts[0])
    # The caller has said which packet the fragments belong to, so none is taken for foreign.
    if verdict <= Verdict.UNVERIFIABLE:
        return {"payload": found.payloads[0].tobytes().hex()}
    return {"payload": None, "reason": verdict.name.lower()}


def filter_lines(convert: Callable[[Record], Record], *, failed: Record) -> None:
    """A bad line gets `failed` and an `error`, so that the output keeps in step with the input."""
    bad = False
    for number, line in enumerate(_input_lines(), 1):
        if not line.strip():
            continue
        try:
            answer = convert(_parse(line))
        except HopweaveError as error:
            print(f"hopweave: line {number}: {error}", file=sys.stderr)
            answer, bad = failed | {"error": str(error)}, True
        print(json.dumps(answer, separators=(",", ":")), flush=True)
    if bad:
        sys.exit(1)


def _input_lines() -> Iterator[str]:
    """PowerShell pipes UTF-16, and Notepad may add a byte-order mark."""
    stream = io.BufferedReader(io.FileIO(sys.stdin.fileno(), closefd=False))
    encoding = json.detect_encoding(stream.peek(4)[:4])
    text = io.TextIOWrapper(stream, encoding, errors="replace")
    while line := text.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise HopweaveError(f"a line is longer than the limit of {_MAX_LINE:,} characters")
        yield line.lstrip("\ufeff")


def _parse(line: str) -> Record:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise HopweaveError(f"not JSON: {getattr(error, 'msg', 'too long or too deep')}") from None
    if not isinstance(record, dict):
        raise HopweaveError("each line must be one JSON object")
    return {key.strip().lower(): value for key, value in record.items()}


def _field(record: Record, name: str, kind: type[_Value]) -> _Value:
    if name not in record:
        raise HopweaveError(f"{name} is missing")
    value = record[name]
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not kind:
        raise HopweaveError(f"{name} must be {_KINDS[kind]}")
    return value
