"""Bars, timelines and legends. A *tone* is one of the colour classes in `style.css`."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hopweave.arrays import Array
from hopweave_lab.html.markup import Markup, drawing, empty, tag

_LEFT, _RIGHT, _TOP, _BOTTOM = 44.0, 10.0, 8.0, 20.0
_KINDS = {
    "fragment": ("Fragments", "blue"),
    "header": ("Headers", "violet"),
    "packet": ("Whole packets", "blue"),
    "soft": ("Soft values", "orange"),
    "order": ("Orders", "green"),
    "release": ("Releases", "green"),
    "acknowledgement": ("Acknowledgements", "faint"),
}


class Bar(NamedTuple):
    label: str
    size: float
    text: str
    tone: str = "blue"


class Series(NamedTuple):
    label: str
    tone: str
    values: Array
    """One for each interval. NaN leaves a gap in a line."""


class Span(NamedTuple):
    """A stretch of a timeline that is shaded and labelled."""

    label: str
    start_s: float
    end_s: float


def legend(entries: Iterable[tuple[str, str]]) -> Markup:
    """Each entry is a label and its swatch's classes."""
    keys = (tag("span", tag("i", class_=classes), label) for label, classes in entries)
    return tag("div", *keys, class_="legend")


def bars(rows: Sequence[Bar]) -> Markup:
    longest = max((bar.size for bar in rows), default=0) or 1
    cells = []
    for bar in rows:
        shape = tag("i", class_=bar.tone, style=f"width:{100 * bar.size / longest:.1f}%")
        cells += [tag("span", bar.label), tag("span", shape), tag("span", bar.text)]
    return tag("div", *cells, class_="bars")


def backhaul_bars(sizes: Mapping[str, int]) -> Markup:
    """Bytes by kind of message."""
    if not (total := sum(sizes.values())):
        return empty("Nothing has crossed the backhaul.")
    named = [(label, sizes.get(kind, 0), tone) for kind, (label, tone) in _KINDS.items()]
    named.append(("Status and the rest", total - sum(size for _, size, _ in named), "faint"))
    return bars(
        [
            Bar(label, size, f"{bytes_text(size)} · {size / total:.0%}", tone)
            for label, size, tone in named
            if size
        ]
    )


def timeline(
    label: str,
    edges_s: Array,
    *,
    stacked: Sequence[Series] = (),
    lines: Sequence[Series] = (),
    spans: Sequence[Span] = (),
    size: tuple[float, float],
) -> Markup:
    """Series over the intervals between `edges_s`."""
    width, height = size
    tops = np.cumsum([np.zeros(len(edges_s) - 1), *(series.values for series in stacked)], axis=0)
    shown = np.concatenate([[0, 1], tops[-1], *(series.values for series in lines)])
    levels = ticks(np.nanmin(shown), np.nanmax(shown), 4, enclose=True)
    ceiling, floor = _TOP + 14 * bool(spans), height - _BOTTOM

    def x(time_s: Array | float) -> Array:
        return np.asarray(np.interp(time_s, edges_s[[0, -1]], (_LEFT, width - _RIGHT)).round(1))

    def y(value: Array | float) -> Array:
        return np.asarray(np.interp(value, (levels[0], levels[-1]), (floor, ceiling)).round(1))

    shapes = []
    for span in spans:
        left, right = float(x(span.start_s)), float(x(span.end_s))
        shade = boxes([(left, _TOP, max(right - left, 1.5), floor - _TOP)], "fill red")
        shapes.append(tag("g", shade, opacity=0.1))
        shapes.append(tag("text", span.label, x=left + 3, y=_TOP + 11, class_="strong"))
    for level in levels:
        rule = "rule" if level else "stroke faint"
        shapes.append(tag("path", d=f"M{_LEFT} {y(level)}H{width - _RIGHT}", class_=rule))
        shapes.append(tag("text", _short(level), x=_LEFT - 6, y=y(level) + 4, text_anchor="end"))
    for time_s in ticks(edges_s[0], edges_s[-1], int(width / 70)):
        text = f"{_short(time_s)} s"
        shapes.append(tag("text", text, x=x(time_s), y=height - 4, text_anchor="middle"))
    lefts, widths = x(edges_s[:-1]), 0.85 * np.diff(x(edges_s))
    for series, low, high in zip(stacked, y(tops[:-1]), y(tops[1:]), strict=True):
        columns = np.column_stack([lefts, high, widths, low - high])[low > high]
        shapes.append(boxes(columns.tolist(), f"fill {series.tone}"))
    for series in lines:
        path = "".join(_line(lefts + widths / 2, y(series.values)))
        shapes.append(tag("path", d=path, class_=f"stroke {series.tone}"))
    keys = [(s.label, s.tone) for s in stacked] + [(s.label, f"stroke {s.tone}") for s in lines]
    return tag("figure", drawing(label, width, height, *shapes), legend(keys))


def _line(xs: Array, ys: Array) -> Iterator[str]:
    drawing_on = False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        if not math.isnan(y):
            # A stretch of no length still shows as a dot.
            yield f"L{x:.1f} {y}" if drawing_on else f"M{x:.1f} {y}h0"
        drawing_on = not math.isnan(y)


def boxes(rectangles: Iterable[Sequence[float]], classes: str) -> Markup:
    """Rectangles (x, y, width, height) as one path, which is far smaller than one element each."""
    path = "".join(f"M{x:.1f} {y:.1f}h{w:.1f}v{h:.1f}h{-w:.1f}z" for x, y, w, h in rectangles)
    return tag("path", d=path, class_=classes)


def ticks(low: float, high: float, most: int, *, enclose: bool = False) -> list[float]:
    """Round values between the two, or from just below one to just above the other."""
    step = round_up((high - low) / most)
    inner = math.ceil(low / step), math.floor(high / step)
    first, last = (math.floor(low / step), math.ceil(high / step)) if enclose else inner
    return [round(step * n, 9) for n in range(first, last + 1)]


def round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(n * decade for n in (1, 2, 5, 10) if n * decade >= value * (1 - 1e-9))


def scale_bar(right: float, baseline: float, per_m: float) -> Markup:
    bar_m = round_up(45 / per_m)
    bar = boxes([(right - bar_m * per_m, baseline - 15, bar_m * per_m, 2)], "fill ink")
    return tag("g", bar, tag("text", length_text(bar_m), x=right, y=baseline, text_anchor="end"))


def length_text(metres: float) -> str:
    return f"{float(f'{metres / 1000:.3g}'):,g} km" if metres >= 1000 else f"{metres:.3g} m"


def bytes_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def ms_text(duration_ms: float | None) -> str:
    return "–" if duration_ms is None else f"{round(duration_ms):,} ms".replace("-", "−")


def _short(value: float) -> str:
    return (f"{value:,g}" if abs(value) < 1e5 else f"{value:.2g}").replace("-", "−")
