"""The page, and the panels in it that are drawn anew each second."""

import re
from collections.abc import Mapping, Sequence
from enum import Enum
from importlib import resources
from typing import NamedTuple

import numpy as np

from hopweave_lab.html.charts import Series, backhaul_bars, bytes_text, ms_text, timeline
from hopweave_lab.html.gateway_map import gateway_map
from hopweave_lab.html.markup import Markup, document, empty, note, row, section, table, tag, tile
from hopweave_lab.html.packet_picture import FATE_LABELS, badge, packet_picture
from hopweave_lab.html.summary_sections import loss_table
from hopweave_lab.monitor.dashboard.calibration import calibrated_count, calibration_panel
from hopweave_lab.monitor.dashboard.observer import HISTORY_S, Observer, Second
from hopweave_lab.traffic.packet_trace import Fate, PacketTrace

_CHART = (460, 150)
_MOST_TABLED = 200


class Source(Enum):
    LIVE = "Live", "green"
    CUT_OFF = "No broker: messages are being missed", "red"
    ENDED = "The run has ended", "faint"


class Choice(NamedTuple):
    fate: Fate | None = None
    packet: int | None = None

    @classmethod
    def parse(cls, query: Mapping[str, str]) -> "Choice":
        """What makes no sense is no choice."""
        fate, packet = query.get("fate", ""), query.get("packet", "")
        return cls(
            Fate(fate) if fate in FATE_LABELS else None,
            int(packet) if re.fullmatch("[0-9]{1,10}", packet) else None,
        )


def live_page(panels: Mapping[str, str]) -> str:
    def panel(name: str, **attributes: str) -> Markup:
        return tag("div", Markup(panels[name]), id=name, **attributes)

    style = (resources.files(__package__) / "live.css").read_text(encoding="utf-8")
    head = Markup(tag("style", Markup(style)) + tag("script", src="live.js", defer=""))
    banner = (
        tag("p", "LR-FHSS fragments, pooled across gateways, as the backhaul shows them"),
        panel("state"),
        tag("div", "The dashboard does not answer", id="unreachable", role="alert"),
    )
    tabs = (tag("button", text, data_fate=f) for f, text in [("", "All"), *FATE_LABELS.items()])
    stage = (
        section("Gateways", panel("map")),
        tag("section", panel("packet")),
        section("Recent packets", tag("nav", *tabs), panel("recent", data_holds="")),
    )
    charts = (
        section("Packets per second", panel("delivery")),
        section("From a packet's end to its decoding, in ms", panel("latency")),
        section("Backhaul by kind, estimated", panel("backhaul")),
    )
    every_gateway = tag("details", tag("summary", "Busiest and offline"), panel("gateways"))
    lists = section("Why packets were lost", panel("losses")), section("By gateway", every_gateway)
    clocks = section("Clocks and oscillators", panel("calibration"))
    parts = panel("tiles"), tag("div", *stage, class_="stage"), row(*charts), clocks, row(*lists)
    return document("Hopweave", head, banner, parts)


def draw_panels(observer: Observer, choice: Choice, source: Source, now_us: int) -> dict[str, str]:
    """Markup by the id of its place in the page."""
    packets, now_s = observer.packets, now_us // 1_000_000
    trace = packets.featured(now_us) if choice.packet is None else packets.chosen(choice.packet)
    seconds = [observer.seconds.get(s) or Second() for s in range(now_s - HISTORY_S, now_s)]
    text, tone = source.value
    unreadable = f" · {observer.unreadable:,} unreadable" * bool(observer.unreadable)
    return {
        "state": tag("span", text + unreadable, class_=tone),
        "tiles": _tiles(observer, seconds, source, now_us),
        "map": gateway_map(
            list(observer.sites.values()),
            size=(340, 380),
            involved=set(trace.gateways.tolist()) if trace else (),
            with_state=source is Source.LIVE,
        ),
        "packet": _packet(observer, trace, choice),
        "recent": _recent(packets.listing(choice.fate, now_us)),
        "delivery": _delivery(seconds),
        "latency": _latency(seconds),
        "backhaul": _backhaul(observer),
        "calibration": calibration_panel(observer, now_us),
        "losses": loss_table(observer.reasons),
        "gateways": _gateways(observer),
    }


def _tiles(observer: Observer, seconds: Sequence[Second], source: Source, now_us: int) -> Markup:
    total, sites = observer.total, observer.sites.values()
    about = "≈ " * bool(total.delivered)
    share = f" · {total.pooled / total.delivered:.0%}" if total.delivered else ""
    each = bytes_text(observer.bytes.total() / total.delivered) if total.delivered else "–"
    waiting = len(observer.packets.waiting(now_us))
    median_ms = _percentile([pair for second in seconds for pair in second.latencies_ms], 50)
    online = sum(site.online for site in sites)
    calibrated = f", {calibrated_count(observer):,} calibrated" * bool(observer.calibration)
    return row(
        tile(f"{total.delivered:,}", "packets delivered"),
        tile(f"{about}{total.pooled:,}{share}", "no one gateway could have decoded"),
        *[tile(f"{total.soft:,}", "saved by soft pooling")] * bool(total.soft),
        tile(f"{total.lost:,}", f"lost, and {waiting:,} waiting"),
        tile(ms_text(median_ms), "median, packet's end to decoding"),
        tile(about + each, "of backhaul per delivered packet"),
        tile(f"{online:,} of {len(sites):,}", f"gateways online{calibrated}")
        if source is Source.LIVE
        else tile(f"{len(sites):,}", f"gateways seen{calibrated}"),
    )


def _packet(observer: Observer, trace: PacketTrace | None, choice: Choice) -> Markup:
    if trace:
        return packet_picture(trace, observer.sites)
    if choice.packet is None:
        return empty("The first packet will be drawn here.")
    return empty(f"Packet {choice.packet} is no longer kept. Choose another.")


def _recent(traces: Sequence[PacketTrace]) -> Markup:
    def line(trace: PacketTrace) -> Markup:
        number, count = str(trace.sent.packet), trace.code.fragment_count
        held = f"{trace.distinct}/{count} from {len(trace.gateways)}" * bool(len(trace.copies))
        cells = tag("code", number), tag("span", held), badge(trace.fate)
        return tag("button", *cells, data_packet=number)

    if not traces:
        return empty("None.")
    hint = note("Choose one to draw it. The list holds still under the pointer.")
    return tag("div", *map(line, traces), hint)


def _delivery(seconds: Sequence[Second]) -> Markup:
    pooled, delivered, lost = np.array([(s.pooled, s.delivered, s.lost) for s in seconds]).T
    stacked = (
        Series("One gateway could have", "blue", delivered - pooled),
        Series("Only by pooling", "orange", pooled),
        Series("Given up on", "red", lost),
    )
    chart = timeline("Packets per second", np.arange(-HISTORY_S, 1), stacked=stacked, size=_CHART)
    caveat = "The split is an estimate: the backhaul does not show what is heard after a release."
    return tag("div", chart, note(caveat))


def _latency(seconds: Sequence[Second]) -> Markup:
    lines, samples = [], [pair for second in seconds for pair in second.latencies_ms]
    for percent, tone in ((50, "blue"), (90, "violet"), (99, "faint")):
        values = np.array([_percentile(second.latencies_ms, percent) for second in seconds], float)
        lines.append(Series(f"p{percent}: {ms_text(_percentile(samples, percent))}", tone, values))
    chart = timeline("Latency", np.arange(-HISTORY_S, 1), lines=lines, size=_CHART)
    caveat = "Without GNSS at any gateway, all are off by the network's own clock error."
    return tag("div", chart, note("Below zero, the packet was still on the air. ", caveat))


def _percentile(samples: Sequence[tuple[float, int]], percent: int) -> float | None:
    if not samples:
        return None
    values, weights = np.array(samples).T
    return float(np.percentile(values, percent, weights=weights, method="inverted_cdf"))


def _backhaul(observer: Observer) -> Markup:
    method = (
        "Worked out from the messages: a broadcast counts once for each gateway online, and "
        "topics are taken to have aliases. Keep-alives, TCP and TLS are left out."
    )
    return tag("div", backhaul_bars(observer.bytes), note(method))


def _gateways(observer: Observer) -> Markup:
    sites = sorted(observer.sites.values(), key=lambda site: (site.online, -site.traffic))
    rows = (
        (s.label, f"{s.eui:016x}", "online" if s.online else "offline", bytes_text(s.traffic))
        for s in sites[:_MOST_TABLED]
    )
    return table(("Name", "EUI", "Last state", "Reported"), rows)
