"""Several recordings of the same air, pooled as a controller pools gateways. It does no I/O.

It goes through each recording twice. The first time finds what each can decode alone, which aligns
them. The second demodulates, in each, the packets that none of them decoded.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import MAX_REPLICAS
from hopweave.phy.modulator import BIT_S
from hopweave.phy.origin import SAME_ORIGIN_HZ
from hopweave.pooling.calibrator import MATCH, Calibrator
from hopweave.pooling.corrections import Corrections
from hopweave.pooling.gathering import Gathering, decode_gathered
from hopweave.pooling.listening import soft_values
from hopweave.pooling.places import locate, words_at
from hopweave.pooling.replicas import Detected, pool_headers
from hopweave.pooling.sightings import WIDEST_GAP_US
from hopweave.receiver.layout import layout_of
from hopweave.receiver.stream import Findings, Heard, Packet, Receiver, SoftPacket
from hopweave.receiver.synchronisation import Cue

_TOLERANCE_US = 2000
_ZERO_US = 1 << 40
"""The calibrator's clocks must not go below zero."""
_STEP_US = 2_000_000
_USUAL_CENTRE_HZ = 868.1e6
"""For a recording that gives no likely one. It only turns hertz into parts per million."""
_LOWEST_HZ, _HIGHEST_HZ = 110e6, 4e9
_SPARE_S = 3.5


@dataclass(eq=False)
class Listener:
    """One recording, and what a receiver found in it."""

    sample_rate: float
    replay: Callable[[], Iterable[Array]]
    """Gives its samples again. A pipe gives none."""
    centre_hz: float | None = None
    started_s: float = 0
    findings: Findings = field(default_factory=Findings)

    def note(self, findings: Findings) -> None:
        self.findings.headers += findings.headers
        self.findings.undecoded += findings.undecoded
        self.findings.packets += findings.packets


class Pooled(NamedTuple):
    packet: Packet
    """By the time and frequency of the recording `basis`."""
    basis: int
    """The first of the recordings that are aligned with those that heard it."""
    contributors: list[int]
    """Those that decoded it alone or, if none did, whose soft values agree with it."""
    is_soft: bool


class Aligned(NamedTuple):
    basis: int
    later_s: float
    """How much later than its basis a recording began."""
    higher_hz: float
    """How much higher it has a frequency."""


@dataclass(eq=False)
class _Transmission:
    """By the network's time and frequency."""

    word: int
    start_us: int
    origin_hz: int
    drift_hz_s: float
    alone: dict[int, Packet] = field(default_factory=dict)


class Pool:
    def __init__(self, listeners: Sequence[Listener], sync_word: int) -> None:
        self._listeners, self._sync_word = listeners, sync_word
        usual_hz = next((each.centre_hz for each in listeners if each.centre_hz), 0)
        raised_hz = 0 if _LOWEST_HZ < usual_hz < _HIGHEST_HZ else _USUAL_CENTRE_HZ - usual_hz
        self._centres_hz = [(each.centre_hz or usual_hz) + raised_hz for each in listeners]
        self._corrections = self._calibrate()
        known = dict(
            zip(self._corrections.eui.tolist(), self._corrections.group.tolist(), strict=True)
        )
        groups: dict[int, list[int]] = {}
        for radio in range(len(listeners)):
            groups.setdefault(known.get(radio, -1 - radio), []).append(radio)
        self.groups = list(groups.values())
        """The recordings that have packets in common."""

    def alignment(self, radio: int) -> Aligned:
        basis = next(group[0] for group in self.groups if radio in group)
        start_s, origin_hz = self._to_own(basis, *self._to_network(radio, 0, 0))
        higher_hz = self._centres_hz[radio] - self._centres_hz[basis] - origin_hz
        return Aligned(basis, start_s, higher_hz)

    def packets(self) -> Iterator[Pooled]:
        """Each transmission once, group by group and in order of time."""
        for group in self.groups:
            heard = self._transmissions(group)
            found = [self._best_alone(group[0], each) for each in heard if each.alone]
            if len(group) > 1:
                failed = [each for each in heard if not each.alone]
                found += self._pool_payloads(group, failed + self._pool_headers(group, heard))
            yield from sorted(found, key=lambda pooled: pooled.packet.start_s)

    def _reported(self, radio: int, time_s: float, offset_hz: float) -> tuple[int, int]:
        time_s += self._listeners[radio].started_s
        return _ZERO_US + round(time_s * 1e6), round(self._centres_hz[radio] + offset_hz)

    def _to_network(self, radio: int, time_s: float, offset_hz: float) -> tuple[int, int]:
        time_us, hz = np.array(self._reported(radio, time_s, offset_hz))[:, None]
        time_us, hz = self._corrections.to_network(np.array([radio], np.uint64), time_us, hz)
        return int(time_us[0]), int(hz[0])

    def _to_own(self, radio: int, time_us: float, hz: float) -> tuple[float, float]:
        if own := self._corrections.of(radio):
            time_us += own.clock_offset_us + own.clock_rate_ppb * (time_us - own.at_us) / 1e9
            hz *= 1 + own.carrier_ppb / 1e9
        time_s = (time_us - _ZERO_US) / 1e6 - self._listeners[radio].started_s
        return time_s, hz - self._centres_hz[radio]

    def _calibrate(self) -> Corrections:
        """Give the calibrator what gateways would have reported, in its order."""
        steps: dict[int, list[tuple[int, int, int, int]]] = {}
        by_payload: dict[tuple[int, bytes], list[tuple[int, int, int]]] = {}
        for radio, listener in enumerate(self._listeners):
            for heard in listener.findings.headers:
                start_us, origin_hz = self._reported(radio, heard.start_s, heard.origin_hz)
                row = radio, heard.word, start_us, origin_hz
                steps.setdefault(start_us // _STEP_US, []).append(row)
            for packet in listener.findings.packets:
                place = self._reported(radio, packet.start_s, packet.origin_hz)
                by_payload.setdefault((packet.word, packet.payload), []).append((*place, radio))
        matches = sorted(
            ((one[2], other[2]), (one[0], other[0]), (one[1], other[1]))
            for places in by_payload.values()
            for one, other in pairwise(sorted(places))
            if one[2] != other[2] and other[0] - one[0] <= WIDEST_GAP_US
        )
        table, calibrator = np.array(matches, MATCH), Calibrator(_TOLERANCE_US)
        before_us = 0
        for step in sorted(steps):
            now_us, (radios, *columns) = (step + 1) * _STEP_US, np.array(steps[step]).T
            calibrator.note(radios.astype(np.uint64), columns[0], columns[1], columns[2], now_us)
            latest_us = table["start_us"][:, 1]
            calibrator.note_matches(table[(latest_us >= before_us) & (latest_us < now_us)])
            calibrator.update(before_us := now_us)
        return calibrator.corrections

    def _transmissions(self, group: list[int]) -> list[_Transmission]:
        """Decoded packets come first, and then the strongest headers, as they are best measured."""
        findings = [(radio, self._listeners[radio].findings) for radio in group]
        heard: list[tuple[int, Packet | Heard]]
        heard = [(radio, packet) for radio, own in findings for packet in own.packets]
        headers = [(radio, header) for radio, own in findings for header in own.headers]
        heard += sorted(headers, key=lambda pair: -pair[1].snr_db)
        by_word: dict[int, list[_Transmission]] = {}
        for radio, seen in heard:
            start_us, origin_hz = self._to_network(radio, seen.start_s, seen.origin_hz)
            for sent in by_word.setdefault(seen.word, []):
                near = abs(sent.start_us - start_us) <= _TOLERANCE_US
                if near and abs(sent.origin_hz - origin_hz) <= SAME_ORIGIN_HZ:
                    break
            else:
                sent = _Transmission(seen.word, start_us, origin_hz, seen.drift_hz_s)
                by_word[seen.word].append(sent)
            if isinstance(seen, Packet):
                sent.alone[radio] = seen
        return [sent for alike in by_word.values() for sent in alike]

    def _pool_headers(self, group: list[int], heard: list[_Transmission]) -> list[_Transmission]:
        seen = [(r, each) for r in group for each in self._listeners[r].findings.undecoded]
        if not seen:
            return []
        places = np.array([self._to_network(r, s.start_s, s.frequency_hz) for r, s in seen])
        drifts_hz_s = np.array([each.drift_hz_s for _, each in seen])
        detected = Detected(places[:, 0], places[:, 1], np.array([each.llrs for _, each in seen]))
        known = np.array([(t.word, t.start_us, t.origin_hz) for t in heard]).reshape(-1, 3)
        packets = known[:, 0], known[:, 1], known[:, 2]
        left = words_at(detected.start_us, detected.frequency_hz, packets, _TOLERANCE_US) == 0
        detected, drifts_hz_s, found = detected[left], drifts_hz_s[left], []
        for rows, words in pool_headers(detected, np.ones(len(detected), bool), _TOLERANCE_US):
            start_us, origin_hz = locate(
                words, detected.start_us[rows], detected.frequency_hz[rows]
            )
            place = round(np.median(start_us)), round(np.median(origin_hz))
            word, drift_hz_s = layout_of(words[0]).word, float(np.median(drifts_hz_s[rows]))
            found.append(_Transmission(word, *place, drift_hz_s))
        return found

    def _pool_payloads(self, group: list[int], failed: list[_Transmission]) -> list[Pooled]:
        gathered = [Gathering(sent.word) for sent in failed]
        described: list[dict[int, Packet]] = [{} for _ in failed]
        for radio in group if failed else ():
            for number, soft in self._demodulate(radio, failed):
                if gathered[number].add(radio, soft_values(number, soft)):
                    described[number][radio] = _describe(soft)
        found: list[Pooled] = []
        for own, decoded in zip(described, decode_gathered(gathered), strict=True):
            if decoded and (radios := np.unique(decoded.radios).tolist()):
                best = max(radios, key=lambda radio: (own[radio].replicas, own[radio].snr_db))
                packet = self._moved(own[best]._replace(payload=decoded.payload), best, group[0])
                found.append(Pooled(packet, group[0], radios, is_soft=True))
        return found

    def _demodulate(
        self, radio: int, failed: list[_Transmission]
    ) -> Iterator[tuple[int, SoftPacket]]:
        listener, waiting = self._listeners[radio], []
        for number, sent in enumerate(failed):
            cue = Cue(
                sent.word, *self._to_own(radio, sent.start_us, sent.origin_hz), sent.drift_hz_s
            )
            waiting.append((cue.start_s + layout_of(sent.word).duration_s, number, cue))
        waiting.sort(reverse=True)
        longest_s = max(layout_of(sent.word).duration_s for sent in failed)
        receiver = Receiver(
            listener.sample_rate,
            sync_word=self._sync_word,
            step_s=1,
            lookback_s=longest_s + _SPARE_S,
        )

        def ended(by_s: float) -> Iterator[tuple[int, SoftPacket]]:
            while waiting and waiting[-1][0] <= by_s:
                end_s, number, cue = waiting.pop()
                in_band = abs(cue.origin_hz) < listener.sample_rate / 2
                if in_band and end_s > 0 and cue.start_s < receiver.now_s:
                    yield number, receiver.demodulate(cue)

        step = round(listener.sample_rate)
        for block in listener.replay():
            for first in range(0, len(block), step):
                receiver.push(block[first : first + step])
                yield from ended(receiver.tried_s)
            if not waiting:
                return
        if receiver.now_s:
            receiver.finish()
            yield from ended(np.inf)

    def _best_alone(self, basis: int, sent: _Transmission) -> Pooled:
        best = max(sent.alone, key=lambda radio: sent.alone[radio].snr_db)
        return Pooled(self._moved(sent.alone[best], best, basis), basis, sorted(sent.alone), False)

    def _moved(self, packet: Packet, radio: int, basis: int) -> Packet:
        if radio == basis:
            return packet
        place = self._to_network(radio, packet.start_s, packet.origin_hz)
        start_s, origin_hz = self._to_own(basis, *place)
        later_s, higher_hz = start_s - packet.start_s, origin_hz - packet.origin_hz
        bursts = packet.bursts + np.array([later_s, later_s, higher_hz])
        return packet._replace(start_s=start_s, origin_hz=origin_hz, bursts=bursts)


def _describe(soft: SoftPacket) -> Packet:
    """All but the payload."""
    lock, course = soft.lock, soft.lock.course
    ends_s = lock.starts_s + lock.layout.bits * BIT_S
    return Packet(
        payload=b"",
        word=lock.layout.word,
        start_s=float(lock.start_s),
        origin_hz=course.origin_hz,
        drift_hz_s=course.drift_hz_s,
        snr_db=float(10 * np.log10(np.mean(10 ** (soft.sinr_db / 10)))),
        replicas=MAX_REPLICAS - lock.first_burst,
        margin_bits=0.0,
        bursts=np.column_stack([lock.starts_s, ends_s, course.frequencies_hz])[lock.first_burst :],
    )
