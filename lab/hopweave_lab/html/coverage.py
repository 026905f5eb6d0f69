"""The map: where pooling delivers and one gateway does not."""

from collections.abc import Iterator, Sequence

import numpy as np

from hopweave.arrays import Array
from hopweave_lab.html.charts import length_text, scale_bar
from hopweave_lab.html.markup import Markup, figure, note, row, section, tag
from hopweave_lab.scoring.coverage import Coverage
from hopweave_sim.layout import Gateways

_WIDTH = 340.0
_LEGEND_HEIGHT = 44.0
_PACKETS_PER_CELL = 10
_BLUES = ((238, 243, 249), (133, 181, 217), (27, 88, 150))
_ORANGES = ((253, 245, 234), (247, 168, 88), (180, 62, 10))
_INK = "#1c2430"

_Ramp = Sequence[tuple[int, int, int]]


def coverage_section(coverage: Coverage, gateways: Gateways) -> Markup:
    grid = coverage.coarsened(_PACKETS_PER_CELL)
    remark = (
        f"The share of the packets sent from each {length_text(grid.cell_m)} cell. "
        "Dots are gateways, and blank cells sent nothing."
    )
    if gateways.torus_m:
        remark += " Opposite edges meet."
    if grid.outside:
        remark += f" {grid.outside:,} packets came from beyond the map."
    return section(
        "Where pooling helps",
        row(
            _map("Any one gateway alone", grid, grid.any_gateway, gateways, _BLUES),
            _map("Pooled", grid, grid.pooled, gateways, _BLUES),
            _map("Only by pooling", grid, grid.pooled - grid.any_gateway, gateways, _ORANGES),
        ),
        note(remark),
    )


def _map(caption: str, grid: Coverage, counts: Array, gateways: Gateways, ramp: _Ramp) -> Markup:
    rows, columns = grid.sent.shape
    side = _WIDTH / max(rows, columns)
    height, per_m = rows * side, side / grid.cell_m
    cells = (
        tag(
            "rect",
            tag("title", f"{counts[y, x]:,} of {grid.sent[y, x]:,}"),
            x=x * side,
            y=height - (y + 1) * side,
            width=side,
            height=side,
            fill=_colour(ramp, counts[y, x] / grid.sent[y, x]),
        )
        for y, x in np.argwhere(grid.sent).tolist()
    )
    dots = (
        tag(
            "circle",
            tag("title", name),
            cx=(x_m - grid.west_m) * per_m,
            cy=height - (y_m - grid.south_m) * per_m,
            r=3.5 if len(gateways) <= 50 else 2.0,
        )
        for name, x_m, y_m in zip(gateways.names, gateways.x_m, gateways.y_m, strict=True)
    )
    return figure(
        caption,
        _WIDTH,
        height + _LEGEND_HEIGHT,
        tag("g", *cells, shape_rendering="crispEdges"),
        tag("g", *dots, fill="#fff", stroke=_INK),
        tag("g", *_legend(ramp, per_m), transform=f"translate(0 {height + 12:.1f})"),
    )


def _legend(ramp: _Ramp, per_m: float) -> Iterator[Markup]:
    for step in range(11):
        yield tag("rect", x=12 * step, width=12, height=8, fill=_colour(ramp, step / 10))
    yield tag("text", "0%", y=22)
    yield tag("text", "100%", x=132, y=22, text_anchor="end")
    yield scale_bar(_WIDTH, 22, per_m)


def _colour(ramp: _Ramp, share: float) -> str:
    stops = np.linspace(0, 1, len(ramp))
    return "#" + "".join(f"{round(np.interp(share, stops, c)):02x}" for c in np.transpose(ramp))
