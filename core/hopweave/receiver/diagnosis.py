"""Why a recording gave no packet. A stream cannot be read twice, so its liveliest part is kept."""

from collections import Counter

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.frame import HEADER_BURST_BITS, SLOT_HZ
from hopweave.phy.header_coding import decode_headers, encode_headers
from hopweave.phy.modulator import BIT_S
from hopweave.phy.sync_word import LORAWAN_SYNC_WORD, RADIOLIB_SYNC_WORD, SYNC_AT, sync_bits
from hopweave.receiver.channeliser import Channeliser, Channels, fast_length
from hopweave.receiver.headers import CODED_AT
from hopweave.receiver.iq.formats import SampleFormat, likely_format
from hopweave.receiver.lookback import Lookback
from hopweave.receiver.matched_filter import power
from hopweave.receiver.stream import Findings, Heard, Receiver

_EXCERPT_S, _MOST_SAMPLES = 2.0, 1 << 23
_FRAME_S = 0.032
_BURST = 4.0
"""How far a burst stands over the usual power at its frequency. Noise does not come near."""
_CLIPPED_SHARE = 0.005
_OWNERS = {LORAWAN_SYNC_WORD: " (LoRaWAN's)", RADIOLIB_SYNC_WORD: " (RadioLib's default)"}


class Witness:
    """Watches the samples and the findings go by."""

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._window: list[Array] = []
        self._excerpt, self._liveliness = np.zeros(0, np.complex64), -1.0
        self._samples = self._waiting = self._headers = 0
        self._peak, self._at_peak = 0.0, 0
        self._best_header: Heard | None = None

    def watch(self, samples: Array) -> None:
        if not len(samples):
            return
        sizes = abs(samples.view(np.float32))
        if (peak := float(sizes.max())) > 1.01 * self._peak:
            self._peak, self._at_peak = peak, 0
        self._at_peak += int(np.count_nonzero(sizes >= 0.9999 * self._peak))
        self._window.append(samples)
        self._samples, self._waiting = self._samples + len(samples), self._waiting + len(samples)
        if self._waiting >= min(_EXCERPT_S * self._rate, _MOST_SAMPLES):
            self._close_window()

    def note(self, findings: Findings) -> None:
        self._headers += len(findings.headers)
        for heard in findings.headers:
            if self._best_header is None or heard.snr_db > self._best_header.snr_db:
                self._best_header = heard

    def explain(self, sync_word: int, read_as: SampleFormat, opening: bytes) -> list[str]:
        """Sentences for a user, the likeliest cause first."""
        self._close_window()
        if not self._samples:
            return ["There are no samples."]
        if (
            (likely := likely_format(opening))
            and likely.name != read_as.name
            and _is_common(read_as)
        ):
            return [f"It looks like {likely.name}, not {read_as.name}: try --format {likely.name}."]
        if not self._peak:
            return ["Every sample is zero."]
        causes = [cause] if (cause := self._cause(sync_word)) else []
        if (share := self._at_peak / (2 * self._samples)) > _CLIPPED_SHARE and self._at_peak > 100:
            causes.append(f"{share:.1%} of the values are clipped: lower the radio's gain.")
        if likely is None and _is_common(read_as) and len(opening) >= 1 << 16 and any(opening):
            causes.append("The bytes look like no format of samples. Is the file compressed?")
        return causes or ["No burst stands out from the noise."]

    def _cause(self, sync_word: int) -> str | None:
        if best := self._best_header:
            return (
                f"Headers were decoded ({self._headers}, the best at {best.snr_db:.0f} dB), but no "
                "payload. The packets may be too weak, be cut short, or hop out of the band."
            )
        guesses = [*_read_sync_words(self._excerpt, self._rate)]
        guesses += [(word, swap) for swap in (False, True) for word in (sync_word, *_OWNERS)]
        for word, swapped in dict.fromkeys(guesses):
            if (word, swapped) != (sync_word, False) and self._has_headers(word, swapped):
                swap = ["I and Q are swapped: try --swap-iq."] if swapped else []
                other = (
                    f"There are headers with another sync word, {word:08X}{_OWNERS.get(word, '')}: "
                    f"try --sync-word {word:08X}."
                )
                return " ".join(swap + [other] * (word != sync_word))
        if self._liveliness > _BURST:
            return (
                "There are narrow bursts, but no header. If they are LR-FHSS, the sample rate may "
                f"not be {self._rate:,.0f}."
            )
        if self._samples < 0.3 * self._rate:
            return (
                f"At {self._rate:,.0f} samples a second, the recording is shorter than any packet."
            )
        return None

    def _has_headers(self, sync_word: int, swapped: bool) -> bool:
        receiver = Receiver(self._rate, sync_word=sync_word, lookback_s=_EXCERPT_S)
        heard = receiver.push(self._excerpt.conj() if swapped else self._excerpt).headers
        return bool(heard or receiver.finish().headers)

    def _close_window(self) -> None:
        if self._window:
            samples = np.concatenate(self._window)
            self._window, self._waiting = [], 0
            liveliness = float(_contrast(samples, self._rate, every=3).max(initial=0))
            if liveliness > self._liveliness:
                self._excerpt, self._liveliness = samples, liveliness


def _is_common(read_as: SampleFormat) -> bool:
    return read_as.name in ("cf32", "ci16", "ci8", "cu8")


def _contrast(samples: Array, rate: float, every: int = 1) -> Array:
    """(frames, bins): the power in a slot's width, over what is usual at that frequency."""
    length = fast_length(int(_FRAME_S * rate))
    frames = samples[: len(samples) // length * length].reshape(-1, length)[::every]
    if not len(frames):
        return np.zeros((0, length))
    spectra = power(np.fft.fft(frames * np.hanning(length).astype(np.float32), norm="forward"))
    reach = int(SLOT_HZ / 2 * _FRAME_S)
    slots = np.zeros_like(spectra)
    for shift in range(-reach, reach + 1):
        slots += np.roll(spectra, shift, axis=1)
    usual = np.maximum(np.median(slots, axis=0), np.median(slots[:, ::16]))
    return np.asarray(slots / (1.3 * usual + 1e-6 * slots.max() + 1e-30))


def _read_sync_words(samples: Array, rate: float) -> list[tuple[int, bool]]:
    """The sync words in the strongest long bursts, and whether I and Q are swapped there.

    With no sync word to go by, every place in a burst is tried as a header's start.
    """
    contrast = _contrast(samples, rate)
    if len(contrast) < 6:
        return []
    lasting = np.lib.stride_tricks.sliding_window_view(contrast, 6, axis=0).min(axis=2)
    channels = Channels.for_rate(rate)
    lookback = Lookback(channels, len(samples) / rate)
    lookback.append(Channeliser(channels).push(samples))
    bins, found = contrast.shape[1], Counter[tuple[int, bool]]()
    for _ in range(6):
        frame, peak = np.unravel_index(lasting.argmax(), lasting.shape)
        around = np.arange(peak - 14, peak + 15)
        weights = contrast[frame : frame + 6, around % bins].sum(axis=0) + 1e-30
        frequency_hz = ((weights @ around / weights.sum() / bins + 0.5) % 1 - 0.5) * rate
        lasting[max(frame - 4, 0) : frame + 5, around % bins] = 0
        first_s = frame * bins / rate - 0.08
        out = lookback.filtered(
            np.array([first_s]), np.array([frequency_hz]), BIT_S / 4, np.array([720])
        )[0]
        turns = np.sin(np.angle(out[4:] * out[:-4].conj()))
        windows = np.lib.stride_tricks.sliding_window_view(turns, 4 * HEADER_BURST_BITS)[:, ::4]
        for swapped in (False, True):
            found.update((word, swapped) for word in _sync_words(-windows if swapped else windows))
    return [guess for guess, _ in found.most_common(2)]


def _sync_words(turns: Array) -> list[int]:
    soft = (100 * turns).astype(np.int8)
    soft[:, SYNC_AT] = 2 * sync_bits(LORAWAN_SYNC_WORD).astype(np.int8) - 1
    words, valid = decode_headers(soft)
    valid &= ((soft > 0) != encode_headers(words))[:, CODED_AT].sum(axis=1) <= 4
    return [int.from_bytes(np.packbits(row > 0).tobytes()) for row in turns[valid, SYNC_AT]]
