"""The paper's picture of one packet: its hops, and under them who supplied which fragment."""

from collections.abc import Iterator, Mapping

import numpy as np

from hopweave.arrays import Array
from hopweave.phy import frame
from hopweave.phy.header import Header, with_countdown
from hopweave.phy.hopping import fragment_slots, header_slots
from hopweave.wire.uplinks import FIRST_HEADER_COPY, HEADER_COPY, data_rate_of
from hopweave_lab.html.charts import boxes, legend, ticks
from hopweave_lab.html.markup import Markup, drawing, tag
from hopweave_lab.html.sites import Site
from hopweave_lab.traffic.packet_trace import Fate, PacketTrace

FATE_LABELS = {
    Fate.POOLED: "Pooled",
    Fate.SOFT: "Soft",
    Fate.ALONE: "Alone",
    Fate.WAITING: "Waiting",
    Fate.LOST: "Lost",
}

_LEFT, _RIGHT = 118.0, 74.0
_HOPS_TOP, _HOPS_HEIGHT = 22.0, 128.0
_GRID_TOP = _HOPS_TOP + _HOPS_HEIGHT + 28
_ROW = 19.0
_MOST_ROWS = 9
_TRANSIT_US = 250_000
"""A burst that ended this shortly before the decoding may have been on its way."""
_LOOKS = {
    "First copy": "fill blue",
    "Duplicate": "fill sky",
    "Another packet's": "fill violet",
    "Soft values": "fill green",
    "Not received": "hollow red",
    "Not waited for": "hollow faint",
}


def badge(fate: Fate) -> Markup:
    return tag("span", FATE_LABELS[fate], class_=f"badge {fate}")


def packet_picture(
    trace: PacketTrace, sites: Mapping[int, Site], *, title: str = "", width: float = 820
) -> Markup:
    sent, rate = trace.sent, data_rate_of(trace.sent)
    facts = (
        rate.name if rate else f"rate {trace.code.coding_rate.label}",
        f"{trace.code.payload_bytes} bytes",
        f"{sent.channel_hz / 1e6:g} MHz",
        f"hop id {int(Header.of(sent.word).hop_id)}",
        f"origin {sent.frequency_offset_hz / 1000:+.1f} kHz"
        if sent.frequency_offset_hz
        else f"grid offset {sent.grid_offset}",
    )
    name = tag("h3", title or f"Packet {sent.packet}")
    layout = _Layout(trace, width)
    grid = list(layout.grid(sites))
    shapes = (*layout.hops(), *grid, *layout.moment())
    rare = {"fill violet": trace.copies.foreign.any(), "fill green": bool(trace.soft)}
    keys = [key for key in _LOOKS.items() if rare.get(key[1], True)]
    return tag(
        "div",
        tag("div", name, badge(trace.fate), tag("span", " · ".join(facts))),
        tag("p", trace.explanation()),
        drawing("Hops, and gateways against fragments", width, layout.height, *shapes),
        legend(keys),
        class_="packet",
    )


class _Layout:
    """There is one column for each burst, header replicas first. Both parts share the time axis."""

    def __init__(self, trace: PacketTrace, width: float) -> None:
        self._history, self._width = trace, width
        sent, code, numbers = trace.sent, trace.code, trace.copies.fragment.astype(np.int64)
        rate, is_header = data_rate_of(sent), numbers >= FIRST_HEADER_COPY
        # A header does not say how many replicas there were, but a data rate does.
        seen = int((HEADER_COPY - numbers[is_header]).max(initial=0)) + 1
        self._replicas = replicas = max(rate.replicas if rate else 1, seen)
        self._columns = np.where(is_header, numbers - HEADER_COPY - 1, numbers) + replicas

        countdowns, fragments = np.arange(replicas)[::-1], np.arange(code.fragment_count)
        words = with_countdown(np.full(replicas, sent.word, np.uint32), countdowns)
        self._slots = np.concatenate(
            [
                header_slots(words, sent.grid_offset),
                fragment_slots(sent.word, sent.grid_offset, fragments),
            ]
        )
        self._edges_us = np.concatenate(
            [
                -(countdowns + 1) * frame.HEADER_US,
                fragments * frame.FRAGMENT_US,
                [frame.payload_us(code.payload_bytes, code.coding_rate)],
            ]
        )
        edges = self._x(self._edges_us)
        gap = min(2.4, float(edges[replicas + 1] - edges[replicas]) / 4)
        self._lefts, self._widths = edges[:-1] + gap / 2, np.maximum(np.diff(edges) - gap, 1.5)

        own = self._columns[trace.copies.foreign == 0]
        self._received = np.bincount(own, minlength=len(self._slots)) > 0
        self._due = np.ones(len(self._slots), bool)
        """The bursts that could have been supplied before the packet was decoded."""
        if trace.decoded_us is not None:
            over = self._edges_us[1:] <= trace.decoded_us - sent.payload_start_us - _TRANSIT_US
            self._due = over | (np.arange(len(over)) <= self._columns.max(initial=0))
        self._pool_top = _GRID_TOP + _ROW * min(len(trace.gateways), _MOST_ROWS) + 7
        self.height = self._pool_top + _ROW + 15

    def hops(self) -> Iterator[Markup]:
        half_slots = int(Header.of(self._history.sent.word).width_slots) / 2
        half_khz, span = half_slots * frame.SLOT_HZ / 1000, self._width - _LEFT - _RIGHT
        bottom = _HOPS_TOP + _HOPS_HEIGHT

        def y(slots: Array | float) -> Array:
            return np.asarray(
                np.interp(slots, (-half_slots, half_slots), (bottom - 6, _HOPS_TOP + 6))
            )

        yield tag("rect", x=_LEFT, y=_HOPS_TOP, width=span, height=_HOPS_HEIGHT, class_="ground")
        for khz in ticks(-half_khz, half_khz, 4):
            level = float(y(khz / half_khz * half_slots))
            yield tag("path", d=f"M{_LEFT} {level:.1f}h{span}", class_="rule")
            text = f"{khz:+g} kHz".replace("-", "−") if khz else "centre"
            yield tag("text", text, x=_LEFT - 8, y=level + 4, text_anchor="end")
        first_us, last_us = self._edges_us[[0, -1]].tolist()
        for time_s in ticks(0, (last_us - first_us) / 1e6, 9):
            x = float(self._x(first_us + time_s * 1e6))
            yield tag("text", f"{time_s:g} s", x=x, y=bottom + 14, text_anchor="middle")

        levels = y(self._slots)
        bursts = np.column_stack([self._lefts, levels - 4, self._widths, np.full_like(levels, 8)])
        thread = "L".join(f"{x:.1f} {top + 4:.1f}h{w:.1f}" for x, top, w, _ in bursts.tolist())
        yield tag("path", d=f"M{thread}", fill="none", stroke="var(--faint)", stroke_width=0.8)
        yield boxes(bursts[self._received].tolist(), "fill blue")
        yield boxes(bursts[~self._received & self._due].tolist(), "hollow red")
        yield boxes(bursts[~self._received & ~self._due].tolist(), "hollow faint")

    def grid(self, sites: Mapping[int, Site]) -> Iterator[Markup]:
        """A row for each gateway, the most helpful first. The least helpful share the last."""
        trace = self._history
        counts = trace.held.sum(axis=1)
        ranked = np.lexsort((-trace.softly_held.sum(axis=1), -counts, ~trace.enough_alone))
        groups = [ranked[n : n + 1] for n in range(min(len(ranked), _MOST_ROWS))]
        if len(ranked) > _MOST_ROWS:
            groups[-1] = ranked[_MOST_ROWS - 1 :]
        for number, group in enumerate(groups):
            mine, top = np.isin(trace.rows, group), _GRID_TOP + number * _ROW
            first = self._marks(mine & trace.is_first)
            duplicate = self._marks(mine & (trace.copies.foreign == 0)) & ~first
            foreign = self._marks(mine) & ~first & ~duplicate
            yield self._cells(top, self._due & ~self._marks(mine), "ground")
            yield self._cells(top, first, "fill blue")
            yield self._cells(top, duplicate, "fill sky")
            yield self._cells(top, foreign, "fill violet")
            yield from self._soft_cells(top, group, ~self._marks(mine))
            if len(group) > 1:
                yield from self._labels(top, tag("tspan", f"{len(group)} others"), "")
                continue
            eui, enough = int(trace.gateways[group[0]]), trace.enough_alone[group[0]]
            site = sites.get(eui) or Site(eui)
            name = tag("tspan", tag("title", site.label), site.short_label)
            yield from self._labels(top, name, f"{counts[group[0]]}{', enough' * bool(enough)}")

        top = self._pool_top
        yield self._cells(top, self._received, "fill blue")
        yield self._cells(top, ~self._received & self._due, "hollow red")
        yield self._cells(top, ~self._received & ~self._due, "hollow faint")
        yield from self._soft_cells(top, ranked, ~self._received)
        tally = f"{trace.distinct} of {trace.code.fragment_count}"
        yield tag("g", *self._labels(top, tag("tspan", "Pooled"), tally, "strong"))
        middles, baseline = (self._lefts + self._widths / 2).tolist(), top + _ROW + 10
        middle = (_LEFT + float(self._x(0))) / 2
        yield tag("text", "headers", x=middle, y=baseline, text_anchor="middle")
        every = int(np.ceil(17 / max(self._widths[self._replicas], 1)))
        for number, x in list(enumerate(middles[self._replicas :]))[::every]:
            yield tag("text", number, x=x, y=baseline, text_anchor="middle")

    def moment(self) -> Iterator[Markup]:
        """The moment of decoding. One after the packet's end stands at the edge."""
        if (decoded_us := self._history.decoded_us) is None:
            return
        x = float(self._x(decoded_us - self._history.sent.payload_start_us))
        yield tag("path", d=f"M{x:.1f} 6V{self._pool_top + _ROW}", class_="stroke orange")
        yield tag("circle", cx=x, cy=10, r=4.5, class_="fill orange")
        yield tag("text", "decoded", x=x - 9, y=14, text_anchor="end", class_="strong")

    def _x(self, time_us: Array | float) -> Array:
        ends = (_LEFT, self._width - _RIGHT)
        return np.asarray(np.interp(np.asarray(time_us, float), self._edges_us[[0, -1]], ends))

    def _marks(self, copies: Array) -> Array:
        return np.bincount(self._columns[copies], minlength=len(self._slots)) > 0

    def _soft_cells(self, top: float, gateways: Array, free: Array) -> Iterator[Markup]:
        if self._history.soft:
            soft = np.pad(self._history.softly_held[gateways].any(axis=0), (self._replicas, 0))
            yield self._cells(top, soft & free, "fill green")

    def _cells(self, top: float, chosen: Array, classes: str) -> Markup:
        columns = zip(self._lefts[chosen].tolist(), self._widths[chosen].tolist(), strict=True)
        return boxes(((x, top, width, _ROW - 3) for x, width in columns), classes)

    def _labels(self, top: float, name: Markup, tally: str, look: str = "") -> Iterator[Markup]:
        yield tag("text", name, x=_LEFT - 8, y=top + 12, text_anchor="end", class_=look)
        yield tag("text", tally, x=self._width - _RIGHT + 10, y=top + 12, class_=look)
