"""What the backhaul tells of one packet: who supplied what, and how it ended."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import betaln, comb

from hopweave.arrays import Array
from hopweave.phy import header
from hopweave.phy.erasures import recoverable
from hopweave.phy.payload import PayloadCode, payload_code
from hopweave.policy import HOLD_MS
from hopweave.v1.uplink_pb2 import Loss, LossReason, Transmission, Uplink
from hopweave.wire.forwarding import LATEST_US
from hopweave.wire.table import MalformedError
from hopweave.wire.uplinks import FIRST_HEADER_COPY, CopyTable, SoftCopyTable, reason_name

MAX_COPIES = 4096

LOSS_REASONS = {
    "no_fragments": "A header was heard, but no gateway supplied a fragment.",
    "too_few_fragments": "All the gateways together supplied too few distinct fragments.",
    "underdetermined": "There were enough fragments to try, but too few to be sure of a payload.",
    "inconsistent": "The fragments contradict each other: some were damaged, or another packet's.",
    "unverifiable": "One payload fits, but it hangs on a fragment that could not be checked.",
    "unspecified": "The controller gave no reason that this version knows.",
}


class Fate(StrEnum):
    POOLED = "pooled"
    """Delivered, and more likely than not, no gateway would have had enough alone."""
    SOFT = "soft"
    """Delivered, and only by soft pooling."""
    ALONE = "alone"
    WAITING = "waiting"
    LOST = "lost"


def loss_reason(loss: Loss) -> str:
    """A key of LOSS_REASONS."""
    name = reason_name(loss.reason) if loss.reason in LossReason.values() else ""
    return name if name in LOSS_REASONS else "unspecified"


@dataclass(frozen=True, eq=False)
class PacketTrace:
    """Make one with `of` or `of_open`, which raise MalformedError."""

    sent: Transmission
    copies: CopyTable
    """In the order of arrival."""
    decoded_us: int | None = None
    by_gateway: bool = False
    reason: str | None = None
    soft: SoftCopyTable | None = None
    """The soft values that went into it. It is None unless soft pooling saved the packet."""
    pooled_header: bool = False

    @classmethod
    def of(cls, ended: Uplink | Loss) -> "PacketTrace":
        checked = _checked(ended.transmission, CopyTable.read(ended.copies))
        if isinstance(ended, Loss):
            return cls(*checked, reason=loss_reason(ended))
        trace = cls(*checked, decoded_us=ended.decoded_us, by_gateway=ended.decoded_by_gateway)
        if not ended.HasField("soft"):
            return trace
        soft = SoftCopyTable.read(ended.soft)
        soft = soft[np.flatnonzero(soft.fragment < trace.code.fragment_count)[:MAX_COPIES]]
        return replace(trace, soft=soft, pooled_header=ended.soft.header)

    @classmethod
    def of_open(cls, sent: Transmission, copies: CopyTable) -> "PacketTrace":
        return cls(*_checked(sent, copies))

    @cached_property
    def code(self) -> PayloadCode:
        fields = header.Header.of(self.sent.word)
        return payload_code(int(fields.payload_bytes), int(fields.coding_rate))

    @cached_property
    def gateways(self) -> Array:
        """The EUIs of those that supplied anything, in ascending order."""
        return np.union1d(self.copies.gateway, (self.soft or self.copies).gateway)

    @cached_property
    def softly_held(self) -> Array:
        """bool [gateways, L]: the fragments whose soft values went into the payload."""
        held = np.zeros((len(self.gateways), self.code.fragment_count), bool)
        if self.soft:
            held[self.gateways.searchsorted(self.soft.gateway), self.soft.fragment] = True
        return held

    @cached_property
    def rows(self) -> Array:
        """Each copy's place in `gateways`."""
        return self.gateways.searchsorted(self.copies.gateway)

    @cached_property
    def held(self) -> Array:
        """bool [gateways, L], without the copies that were another packet's."""
        copies = self.copies
        held = np.zeros((len(self.gateways), self.code.fragment_count), bool)
        own = (copies.fragment < FIRST_HEADER_COPY) & (copies.foreign == 0)
        held[self.rows[own], copies.fragment[own]] = True
        return held

    @cached_property
    def is_first(self) -> Array:
        """For each copy, whether it brought the controller something new."""
        own = np.flatnonzero(self.copies.foreign == 0)
        first = np.zeros(len(self.copies), bool)
        first[own[np.unique(self.copies.fragment[own], return_index=True)[1]]] = True
        return first

    @cached_property
    def has_header(self) -> Array:
        """For each gateway, whether it supplied one."""
        rows = self.rows[self.copies.fragment >= FIRST_HEADER_COPY]
        return np.bincount(rows, minlength=len(self.gateways)) > 0

    @cached_property
    def enough_alone(self) -> Array:
        """For each gateway, whether it had supplied a header and fragments that decode."""
        return np.asarray(self.has_header & (self.by_gateway | recoverable(self.code, self.held)))

    @cached_property
    def needed_pooling(self) -> float:
        """The chance that no gateway would have had enough by the packet's end.

        The backhaul cannot tell for sure, since a release stops the reports. Each gateway is taken
        to go on hearing as it had. The latest fragment may still have been on its way from it.
        """
        if self.soft is not None:
            return float(self.pooled_header or self.softly_held.any(axis=1).sum() > 1)
        if self.enough_alone.any():
            return 0.0
        latest = int(np.flatnonzero(self.held.any(axis=0)).max(initial=0))
        count, chance = self.code.fragment_count, 1.0
        for held in self.held[self.has_header]:
            heard, known = int(held.sum()), latest + int(held[latest])
            chance *= _chance_of_fewer(self.code.threshold - heard, count - known, heard, known)
        return chance

    @property
    def distinct(self) -> int:
        return int(self.held.any(axis=0).sum())

    @property
    def fate(self) -> Fate:
        if self.decoded_us is None:
            return Fate.LOST if self.reason else Fate.WAITING
        if self.soft is not None:
            return Fate.SOFT
        return Fate.POOLED if self.needed_pooling > 0.5 else Fate.ALONE

    def explanation(self) -> str:
        """How it ended, in plain words."""
        count, threshold = self.code.fragment_count, self.code.threshold
        held = f"{self.distinct} of its {count} fragments"
        if self.reason:
            return f"{LOSS_REASONS[self.reason]} {held} came; decoding starts at {threshold}."
        if self.decoded_us is None:
            return (
                f"{held} have been seen; decoding starts at {threshold}. The controller waits "
                f"{HOLD_MS // 1000} s after a packet's end for more, and then gives up."
            )
        late_ms = (self.decoded_us - self.sent.end_us) / 1000
        when = f"{abs(late_ms):,.0f} ms {'before' if late_ms < 0 else 'after'} its end"
        if self.by_gateway:
            return (
                f"One gateway decoded it from {held}, and it was delivered {when}. "
                "The backhaul does not tell what the others heard."
            )
        if self.soft is not None:
            helpers = int(self.softly_held.any(axis=1).sum())
            payload = (
                f"Only {held} came as bits, and did not decode. The soft values of {helpers} "
                f"gateway{'s' * (helpers != 1)} did. "
            )
            pooled = "No gateway decoded its header, but their replicas together did. "
            return f"{pooled * self.pooled_header}{payload * bool(helpers)}It was delivered {when}."
        best = int(self.held.sum(axis=1).max(initial=0))
        alone = f"By then no gateway had supplied a header and enough: the most was {best}."
        if self.enough_alone.any():
            alone = "One gateway's share would have been enough."
        elif self.fate is Fate.ALONE:
            alone += " One would probably have had enough by the end."
        return f"Decoded {when}, from {held}. {alone}"


@lru_cache(maxsize=1 << 16)
def _chance_of_fewer(wanted: int, to_come: int, heard: int, known: int) -> float:
    """That a gateway which heard so many of those known hears too few more, by Jeffreys' prior."""
    more, hits, misses = np.arange(min(wanted, to_come + 1)), heard + 0.5, known - heard + 0.5
    ratios = np.exp(betaln(hits + more, misses + to_come - more) - betaln(hits, misses))
    return float(comb(to_come, more) @ ratios)


def _checked(sent: Transmission, copies: CopyTable) -> tuple[Transmission, CopyTable]:
    """CopyTable of both, as a view would keep its whole message in memory."""
    word = np.array(sent.word, np.uint32)
    if not header.is_possible(word, sent.grid_offset) or sent.payload_start_us >= LATEST_US:
        raise MalformedError("no device could have sent this packet")
    number = copies.fragment
    known = (number < header.fragment_counts(word)) | (number >= FIRST_HEADER_COPY)
    own = Transmission()
    own.CopyFrom(sent)
    own.DiscardUnknownFields()
    return own, copies[np.flatnonzero(known)[:MAX_COPIES]]
