"""The map of the gateways: their state, their traffic, and which of them had part in a packet."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from hopweave.arrays import Array
from hopweave_lab.html.charts import bytes_text, legend, scale_bar
from hopweave_lab.html.markup import Markup, drawing, empty, note, tag
from hopweave_lab.html.sites import Site, project

_MARGIN = 22.0
_SMALLEST_SPAN_M = 200.0
_MOST_NAMED = 20
_LETTER = 6.2


def gateway_map(
    sites: Sequence[Site],
    *,
    size: tuple[float, float] = (340, 340),
    involved: Collection[int] = (),
    with_state: bool = True,
) -> Markup:
    """`involved` are the EUIs to ring."""
    if not sites:
        return empty("No gateway has been heard from yet.")
    placed, points_m = project(sites)
    if not placed:
        return empty(f"No position is known for any of the {len(sites):,} gateways.")
    width, height = size
    points, per_m = _fit(placed, points_m, np.array(size))
    busiest = max(site.traffic for site in placed) or 1
    largest = float(np.clip(60 / np.sqrt(len(placed)), 5, 13))
    radii = [largest * max(site.traffic / busiest, 0.12) ** 0.5 for site in placed]

    dots, rings = [], []
    for site, (x, y), radius in zip(placed, points.tolist(), radii, strict=True):
        offline = with_state and not site.online
        title = tag("title", f"{site.label}: {'offline, ' * offline}{bytes_text(site.traffic)}")
        look = "hollow red" if offline else "fill blue"
        dots.append(tag("circle", title, cx=x, cy=y, r=round(radius, 1), class_=look))
        if site.eui in involved:
            rings.append(tag("circle", cx=x, cy=y, r=round(radius + 3, 1), class_="stroke orange"))
    picture = drawing(
        "Map of the gateways",
        width,
        height,
        tag("rect", width=width, height=height, rx=6, class_="ground"),
        tag("g", *dots, stroke="#fff", stroke_width=0.8, fill_opacity=0.85),
        *rings,
        *(_names(placed, points, radii, width) if len(placed) <= _MOST_NAMED else ()),
        scale_bar(width - 10, height - 6, per_m),
    )
    keys = [(f"Area shows bytes reported, up to {bytes_text(busiest)}", "blue")]
    keys += [("Offline", "hollow red")] * with_state
    keys += [("Had part in this packet", "hollow orange")] * bool(rings)
    unplaced = len(sites) - len(placed)
    remarks = [note(f"{unplaced:,} more cannot be placed on this map.")] * bool(unplaced)
    return tag("figure", picture, legend(keys), *remarks)


def _fit(sites: Sequence[Site], points_m: Array, size: Array) -> tuple[Array, float]:
    """The points in the drawing, north up, and its units per metre."""
    torus_m = sites[0].torus_m
    outline_m = np.vstack([points_m, (0, 0), torus_m]) if torus_m else points_m
    span_m = np.maximum(np.ptp(outline_m, axis=0), _SMALLEST_SPAN_M)
    per_m = float(((size - 2 * _MARGIN) / span_m).min())
    centre_m = (outline_m.min(axis=0) + outline_m.max(axis=0)) / 2
    return (size / 2 + (points_m - centre_m) * (per_m, -per_m)).round(1), per_m


def _names(
    sites: Sequence[Site], points: Array, radii: Sequence[float], width: float
) -> Iterator[Markup]:
    """Each goes below its dot, or else above. One that would cover something is left out."""
    taken = [(x, y, r, r) for (x, y), r in zip(points.tolist(), radii, strict=True)]
    for site, (x, y, radius, _) in zip(sites, list(taken), strict=True):
        name = site.short_label
        half = _LETTER * len(name) / 2
        middle = min(max(x, half + 3), width - half - 3)
        for level in (y + radius + 10, y - radius - 10):
            if all(abs(middle - a) > half + w or abs(level - b) > 5 + h for a, b, w, h in taken):
                taken.append((middle, level, half, 6))
                yield tag("text", name, x=middle, y=level + 4, text_anchor="middle", class_="halo")
                break
