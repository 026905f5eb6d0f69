"""The receiver: samples go in, and headers and packets come out. It does no I/O."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import FRAGMENT_BITS, MAX_REPLICAS
from hopweave.phy.modulator import BIT_S, PREAMBLE_S
from hopweave.phy.sync_word import LORAWAN_SYNC_WORD
from hopweave.receiver.activity import Activity
from hopweave.receiver.cancellation import Fitted, cancel, fit_packet
from hopweave.receiver.channeliser import Channeliser, Channels
from hopweave.receiver.detection import Detections, detect
from hopweave.receiver.headers import Sighting, combine_replicas, read_headers
from hopweave.receiver.hops import Hops, lock_on_fragments, read_hops
from hopweave.receiver.layout import FRAGMENT_S, HEADER_S, Layout, layout_of, replica_number
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.payloads import Verdict, decode_evidence, fragment_llrs
from hopweave.receiver.synchronisation import Cue, Lock, add_replicas, find_anchor

LOOKBACK_S = 5.5
"""It holds the longest LoRaWAN packet, and what is needed to cancel others on it."""
BYTES_PER_SAMPLE = 16
"""Of the look-back."""
MAX_ATTEMPTS = 12
"""At one packet's payload. Another is made only after a burst that lay on it has been cancelled."""

_PASSES = 6
_CLEAR = 2.0
"""The Es/N0 from which fragments can be followed with little help from a model."""
_SURE_DB = 7
"""From this Es/N0, decoding a replica has already found its drift."""
_BATCH = 256
_CHUNK = 1 << 18
_GUARD_S = 3 * BIT_S
_OVERLAP_HZ = 700
_SAME_ORIGIN_HZ = 150
_IMAGE = 1e-2
"""A header this much weaker than another with the same word and time is a spur of it."""


class Heard(NamedTuple):
    """A packet whose header was decoded. Its payload is still to come."""

    word: int
    """With a countdown of zero."""
    start_s: float
    origin_hz: float
    drift_hz_s: float
    snr_db: float
    replica: Sighting
    """The one that was decoded."""


class Packet(NamedTuple):
    payload: bytes
    word: int
    start_s: float
    origin_hz: float
    drift_hz_s: float
    snr_db: float
    """Es/N0: the signal over the noise in one slot."""
    replicas: int
    """How many were sent, going by the earliest that was found."""
    margin_bits: float
    bursts: Array
    """(bursts, 3): each one's start, end and frequency."""

    @property
    def first_s(self) -> float:
        """When the transmitter came on."""
        return float(self.bursts[0, 0] - PREAMBLE_S)


class SoftPacket(NamedTuple):
    """What one receiver knows of a packet's fragments. The arrays have a row for each."""

    llrs: Array
    """float32 (fragments, 48). Zero for what has not arrived, or has left the look-back."""
    sinr_db: Array
    frequencies_hz: Array
    symbols: Array
    """complex64 (fragments, 50), over the noise floor's amplitude, each with its own phase."""
    arrived: int
    """How many fragments are whole by now."""
    lock: Lock
    payload: bytes | None
    """If this receiver has decoded the packet alone."""


@dataclass
class Findings:
    headers: list[Heard] = field(default_factory=list)
    undecoded: list[Sighting] = field(default_factory=list)
    """Replicas that were detected but not decoded. A few will be other signals, or noise."""
    packets: list[Packet] = field(default_factory=list)


@dataclass(eq=False)
class _Track:
    cue: Cue
    anchor: int
    lock: Lock
    """On the anchor alone, until the payload is tried."""
    due: bool = True
    attempts: int = 0
    kept: int = 0
    refused: set[bytes] = field(default_factory=set)
    hops: Hops | None = None
    """As they were before the packet was cancelled."""
    packet: Packet | None = None


class Receiver:
    """`step_s` is how often it looks. A longer step is later and a little cheaper."""

    def __init__(
        self,
        sample_rate: float,
        *,
        sync_word: int = LORAWAN_SYNC_WORD,
        step_s: float = 0.5,
        lookback_s: float = LOOKBACK_S,
    ) -> None:
        channels = Channels.for_rate(sample_rate)
        self.sync_word = sync_word
        self.lookback = Lookback(channels, max(lookback_s, 2 + 2 * step_s))
        self.misses = 0
        """Wrong guesses that only a payload's CRC turned down. See `payloads.Verdict`."""
        self.tried_s = 0.0
        """Every packet that ended before this, and whose header was found, has been tried."""
        self._channeliser = Channeliser(channels)
        self._activity = Activity(self.lookback)
        self._step = max(round(step_s * sample_rate), 1)
        self._samples = 0
        self._real_until_s = math.inf
        self._tracks: list[_Track] = []
        self._undecoded: list[Sighting] = []

    @property
    def now_s(self) -> float:
        return self._samples / self.lookback.channels.sample_rate

    def push(self, samples: Array) -> Findings:
        """Take finite complex samples, of any number. How they are cut up changes nothing."""
        findings = Findings()
        while len(samples):
            count = min(len(samples), self._step - self._samples % self._step, _CHUNK)
            self.lookback.append(self._channeliser.push(samples[:count]))
            samples, self._samples = samples[count:], self._samples + count
            if self._samples % self._step == 0:
                self._look(findings)
        return findings

    def finish(self) -> Findings:
        """The samples have ended. A packet that they cut short is tried with what there is."""
        self._real_until_s = self.now_s
        padding = round(HEADER_S * self.lookback.channels.sample_rate)
        findings = self.push(np.zeros(padding, np.complex64))
        self._look(findings, last=True)
        return findings

    def demodulate(self, cue: Cue) -> SoftPacket:
        """Any packet's soft bits, whether or not this receiver could hear its header."""
        layout = layout_of(cue.word)
        track = self._find(layout, cue.start_s, cue.origin_hz, cue)
        hops = track.hops if track else None
        if hops is None:
            lock = self._widen(track.lock if track else self._anchor(cue, None))
            floor = self._floor(lock)[MAX_REPLICAS:]
            if not lock.heard.any():
                lock = lock_on_fragments(self.lookback, lock, floor, cue.start_error_s)
            hops = read_hops(self.lookback, lock, floor)
        ends_s = (hops.lock.starts_s + layout.bits * BIT_S)[MAX_REPLICAS:]
        arrived = int((ends_s + _GUARD_S <= self.lookback.end_s).sum())
        llrs = np.zeros((len(ends_s), FRAGMENT_BITS), np.float32)
        llrs[:arrived] = fragment_llrs(layout.code, hops.evidence)[:arrived]
        return SoftPacket(
            llrs=llrs,
            sinr_db=10 * np.log10(hops.sinr),
            frequencies_hz=hops.lock.course.frequencies_hz[MAX_REPLICAS:],
            symbols=hops.symbols,
            arrived=arrived,
            lock=hops.lock,
            payload=track.packet.payload if track and track.packet else None,
        )

    def _look(self, findings: Findings, *, last: bool = False) -> None:
        self._activity.advance(self._real_until_s)
        self.tried_s = self.lookback.end_s - _GUARD_S
        ripe_s = math.inf if last else self.tried_s
        self._decode_due(findings, ripe_s)
        for _ in range(_PASSES):
            self._search(findings)
            if not self._decode_due(findings, ripe_s):
                break
        self._forget()

    def _search(self, findings: Findings) -> None:
        activity = self._activity
        found = detect(self.lookback, *activity.take_active(), activity.bin_hz, self.sync_word)
        fresh = np.flatnonzero(~self._explained(found.starts_s, found.frequencies_hz, BIT_S, 40))
        sightings = []
        for first in range(0, len(fresh), _BATCH):
            part = Detections(*(column[fresh[first : first + _BATCH]] for column in found))
            floor = activity.noise_power(part.frequencies_hz)
            sightings += read_headers(self.lookback, part, floor, self.sync_word)
        for sighting in sorted(sightings, key=lambda sighting: -sighting.snr_db):
            self._follow(sighting, findings)

        failed = self._unexplained([sighting for sighting in sightings if sighting.word is None])
        older = [
            old
            for old in self._unexplained(self._undecoded)
            if not any(_same_replica(old, new) for new in failed)
        ]
        for sighting in combine_replicas(failed, older):
            self._follow(sighting, findings)
        findings.undecoded += [
            new
            for new in self._unexplained(failed)
            if not any(_same_replica(old, new) for old in self._undecoded)
        ]
        self._undecoded = older + failed

    def _follow(self, sighting: Sighting, findings: Findings) -> None:
        """Start to track the packet of a decoded replica, unless that is being done."""
        if sighting.word is None:
            return
        layout, anchor = layout_of(sighting.word), replica_number(sighting.word)
        start_s = sighting.start_s - layout.offsets_s[anchor]
        drifted_hz = sighting.drift_hz_s * layout.middles_s[anchor]
        origin_hz = sighting.frequency_hz - layout.hops_hz[anchor] - drifted_hz
        if self._find(layout, start_s, origin_hz):
            return
        doubt_hz_s = 20 if sighting.snr_db > _SURE_DB else 75
        cue = Cue(layout.word, start_s, origin_hz, sighting.drift_hz_s, BIT_S / 3, 4, doubt_hz_s)
        lock = self._anchor(cue, anchor)
        course = lock.course
        if lock.heard.any() and not self._is_known(lock):
            self._tracks.append(_Track(cue, anchor, lock))
            snr_db = 10 * math.log10(lock.signal / self._floor(lock)[anchor])
            findings.headers.append(
                Heard(
                    layout.word, lock.start_s, course.origin_hz, course.drift_hz_s, snr_db, sighting
                )
            )

    def _decode_due(self, findings: Findings, ripe_s: float) -> bool:
        """Try the packets that have ended, strongest first. True if any was cancelled."""
        progress = False
        ripe = [track for track in self._tracks if not track.packet and track.lock.end_s < ripe_s]
        ripe.sort(key=lambda track: -track.lock.signal)
        while any(track.due for track in ripe):
            for track in (track for track in ripe if track.due):
                track.due, track.attempts = False, track.attempts + 1
                if fitted := self._attempt(track):
                    self._cancel(fitted, ripe)
                    progress = True
                    if track.packet and not self._is_image(track.packet):
                        findings.packets.append(track.packet)
        return progress

    def _attempt(self, track: _Track) -> Fitted | None:
        if track.attempts > 1 and track.cue.start_s - 1 > self.lookback.oldest_s:
            # An interferer may have gone from the anchor too.
            again = self._anchor(track.cue._replace(drift_error_hz_s=75), track.anchor)
            track.lock = again if again.heard.any() else track.lock
        if not track.kept:
            track.lock = self._widen(track.lock)
        layout, floor = track.lock.layout, self._floor(track.lock)
        hops, verdict = self._decode(track, track.lock, floor)
        if verdict.payload is None and track.lock.signal > _CLEAR * floor[track.anchor]:
            loose = replace(track.lock, course=track.lock.course.loosened(layout))
            hops, verdict = self._decode(track, self._widen(loose), floor)
        if verdict.payload is None:
            return None
        fitted = fit_packet(self.lookback, hops.lock, verdict.payload, floor, self.sync_word)
        track.lock, track.hops = fitted.lock, hops
        track.packet = Packet(
            payload=verdict.payload,
            word=layout.word,
            start_s=float(fitted.lock.start_s),
            origin_hz=fitted.lock.course.origin_hz,
            drift_hz_s=fitted.lock.course.drift_hz_s,
            snr_db=10 * math.log10(fitted.snr),
            replicas=MAX_REPLICAS - fitted.lock.first_burst,
            margin_bits=float(verdict.margin_bits),
            bursts=np.column_stack([fitted.starts_s, fitted.ends_s, fitted.frequencies_hz]),
        )
        return fitted

    def _decode(self, track: _Track, lock: Lock, floor: Array) -> tuple[Hops, Verdict]:
        hops = read_hops(self.lookback, lock, floor[MAX_REPLICAS:])
        verdict = decode_evidence(lock.layout.code, hops.evidence, track.refused)
        self.misses += verdict.misses
        return hops, verdict

    def _cancel(self, fitted: Fitted, others: list[_Track]) -> None:
        cancel(self.lookback, fitted)
        self._activity.changed(fitted.starts_s, fitted.ends_s, fitted.frequencies_hz)
        for track in others:
            if not track.due and track.packet is None and track.attempts < MAX_ATTEMPTS:
                lock = track.lock
                starts_s = lock.starts_s[:, None]
                ends_s = starts_s + lock.layout.bits[:, None] * BIT_S
                near = (
                    abs(lock.course.frequencies_hz[:, None] - fitted.frequencies_hz) < _OVERLAP_HZ
                )
                near &= (starts_s < fitted.ends_s) & (ends_s > fitted.starts_s)
                track.due = bool(near.any())

    def _is_image(self, packet: Packet) -> bool:
        """A strong packet leaves copies at other frequencies, by spurs and by aliasing."""
        others = (track.packet for track in self._tracks if track.cue.word == packet.word)
        return any(
            other.payload == packet.payload and abs(other.start_s - packet.start_s) < 2 * BIT_S
            for other in others
            if other and other is not packet
        )

    def _forget(self) -> None:
        """Drop what has left the look-back, but keep the fragments of a packet that outlasts it."""
        lookback = self.lookback
        step_s = self._step / lookback.channels.sample_rate
        leaving_s = (lookback.end - lookback.capacity) / lookback.channels.rate + step_s + 0.05
        self._tracks = [track for track in self._tracks if track.lock.end_s > lookback.oldest_s]
        self._undecoded = [old for old in self._undecoded if old.start_s > self.now_s - 3]
        for track in self._tracks:
            if track.attempts or track.lock.starts_s[0] > leaving_s:
                continue
            if track.kept == 0:
                track.lock, track.kept = self._widen(track.lock), MAX_REPLICAS
            starts_s, frequencies_hz = track.lock.starts_s, track.lock.course.frequencies_hz
            while track.kept < len(starts_s) and starts_s[track.kept] < leaving_s:
                lookback.keep(starts_s[track.kept], FRAGMENT_S, frequencies_hz[track.kept])
                track.kept += 1

    def _anchor(self, cue: Cue, number: int | None) -> Lock:
        hops_hz = layout_of(cue.word).hops_hz[:MAX_REPLICAS]
        floor = self._activity.noise_power(cue.origin_hz + hops_hz)
        return find_anchor(self.lookback, cue, floor, self.sync_word, number)

    def _widen(self, lock: Lock) -> Lock:
        if not lock.heard.any():
            return lock
        return add_replicas(self.lookback, lock, self._floor(lock)[:MAX_REPLICAS], self.sync_word)

    def _is_known(self, lock: Lock) -> bool:
        return any(
            abs(other.start_s - lock.start_s) < BIT_S
            and (
                abs(other.course.origin_hz - lock.course.origin_hz) < _SAME_ORIGIN_HZ
                or lock.signal < _IMAGE * other.signal
            )
            for other in (
                track.lock for track in self._tracks if track.cue.word == lock.layout.word
            )
        )

    def _floor(self, lock: Lock) -> Array:
        return self._activity.noise_power(lock.course.frequencies_hz)

    def _find(
        self, layout: Layout, start_s: float, origin_hz: float, cue: Cue | None = None
    ) -> _Track | None:
        reach_s = BIT_S + (cue.start_error_s if cue else 0)
        reach_hz = _SAME_ORIGIN_HZ + (cue.origin_error_hz if cue else 0)
        for track in self._tracks:
            lock = track.lock
            if (
                track.cue.word == layout.word
                and abs(lock.start_s - start_s) < reach_s
                and abs(lock.course.origin_hz - origin_hz) < reach_hz
            ):
                return track
        return None

    def _explained(
        self, starts_s: Array, frequencies_hz: Array, reach_s: float, reach_hz: float
    ) -> Array:
        """Which of some replicas lie where a tracked packet has one."""
        if not self._tracks:
            return np.zeros(len(starts_s), bool)
        locks = [track.lock for track in self._tracks]
        known_s = np.add.outer([lock.start_s for lock in locks], locks[0].layout.offsets_s[:4])
        known_hz = np.array([lock.course.frequencies_hz[:MAX_REPLICAS] for lock in locks])
        near = abs(starts_s[:, None] - known_s.ravel()) < reach_s
        rows, columns = np.nonzero(near)
        explained = np.zeros(len(starts_s), bool)
        explained[rows[abs(frequencies_hz[rows] - known_hz.ravel()[columns]) < reach_hz]] = True
        return explained

    def _unexplained(self, sightings: list[Sighting]) -> list[Sighting]:
        starts_s = np.array([sighting.start_s for sighting in sightings])
        frequencies_hz = np.array([sighting.frequency_hz for sighting in sightings])
        explained = self._explained(starts_s, frequencies_hz, HEADER_S / 2, 40)
        return [sighting for sighting, known in zip(sightings, explained, strict=True) if not known]


def _same_replica(one: Sighting, other: Sighting) -> bool:
    return (
        abs(one.start_s - other.start_s) < BIT_S and abs(one.frequency_hz - other.frequency_hz) < 30
    )


def receive(blocks: Iterable[Array], receiver: Receiver) -> Iterator[Packet]:
    """The packets in some samples, as they are decoded."""
    for block in blocks:
        yield from receiver.push(block).packets
    yield from receiver.finish().packets
