"""A recording's spectrogram, with each packet's hops marked. It is kept at a fixed size."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.phy.frame import SLOT_HZ
from hopweave.receiver.iq.recording import Recording
from hopweave.receiver.matched_filter import power
from hopweave.receiver.stream import Packet

_ROWS, _COLUMNS = 512, 1600
_MOST_LABELS = 30


class Spectrogram:
    def __init__(self, recording: Recording) -> None:
        self.packets: list[Packet] = []
        self._name, self._rate = recording.name, recording.sample_rate
        self._centre_hz = recording.centre_hz
        self._length = _ROWS * max(round(self._rate / SLOT_HZ / _ROWS), 1)
        self._window = np.hanning(self._length).astype(np.float32)
        self._sums = np.zeros((_COLUMNS, self._length), np.float32)
        self._frames, self._per_column = 0, 2
        self._held = np.zeros(0, np.complex64)

    def watch(self, samples: Array) -> None:
        samples = np.concatenate([self._held, samples])
        whole = len(samples) // self._length
        self._held = samples[whole * self._length :]
        while self._frames + whole > _COLUMNS * self._per_column:
            self._sums[: _COLUMNS // 2] = self._sums[::2] + self._sums[1::2]
            self._sums[_COLUMNS // 2 :] = 0
            self._per_column *= 2
        frames = samples[: whole * self._length].reshape(whole, self._length) * self._window
        for spectrum in power(np.fft.fft(frames)):
            self._sums[self._frames // self._per_column] += spectrum
            self._frames += 1

    def draw(self, axes: Axes) -> None:
        columns = max(self._frames // self._per_column, 1)
        spectra = np.fft.fftshift(self._sums[:columns], axes=1).reshape(columns, _ROWS, -1)
        levels_db = 10 * np.log10(spectra.max(axis=2).T + 1e-20)
        levels_db -= np.median(levels_db)
        half_khz, end_s = self._rate / 2e3, columns * self._per_column * self._length / self._rate
        image = axes.imshow(
            levels_db,
            extent=(0, end_s, -half_khz, half_khz),
            origin="lower",
            aspect="auto",
            cmap="Greys",
            vmin=0,
            vmax=max(levels_db.max(), 10),
        )
        axes.figure.colorbar(image, ax=axes, label="dB over the median", pad=0.01)
        margin_khz = max(SLOT_HZ / 1e3, half_khz / 100)
        for number, packet in enumerate(sorted(self.packets, key=lambda one: one.first_s)):
            colour = colormaps["tab10"](number % 10)
            starts_s, ends_s, frequencies_hz = packet.bursts.T
            khz = (frequencies_hz / 1e3 + half_khz) % (2 * half_khz) - half_khz
            low, high = khz - margin_khz, khz + margin_khz
            corners = np.array([[starts_s, low], [ends_s, low], [ends_s, high], [starts_s, high]])
            boxes = list(corners.transpose(2, 0, 1))
            axes.add_collection(PolyCollection(boxes, facecolors="none", edgecolors=colour))
            if len(self.packets) <= _MOST_LABELS:
                axes.text(starts_s[0], high[0], str(number + 1), color=colour, va="bottom")
        centre = f"{self._centre_hz / 1e6:.4f} MHz" if self._centre_hz else "the centre"
        axes.set(xlabel="Time (s)", ylabel=f"kHz from {centre}", xlim=(0, end_s))
        count = len(self.packets)
        axes.set_title(f"{self._name}: {count} packet{'s' * (count != 1)}", parse_math=False)


def check_destination(path: Path) -> None:
    """So that a long recording is not read for nothing."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise HopweaveError(f"--plot must end in .png, .svg or .pdf, not {path.name!r}")
    if not path.parent.is_dir():
        raise HopweaveError(f"--plot: there is no folder {path.parent}")


def save(spectrograms: Sequence[Spectrogram], path: Path) -> None:
    figure = Figure(figsize=(13, 1 + 5.5 * len(spectrograms)), layout="constrained")
    for number, spectrogram in enumerate(spectrograms, 1):
        spectrogram.draw(figure.add_subplot(len(spectrograms), 1, number))
    figure.savefig(path, dpi=120)
