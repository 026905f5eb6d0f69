"""`report.html` of a run."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hopweave.wire.topics import format_eui
from hopweave_lab.html.charts import backhaul_bars, bytes_text, ms_text
from hopweave_lab.html.coverage import coverage_section
from hopweave_lab.html.gateway_map import gateway_map
from hopweave_lab.html.markup import Markup, note, page, row, section, table, tag, tile
from hopweave_lab.html.over_time import over_time_section
from hopweave_lab.html.packet_picture import packet_picture
from hopweave_lab.html.sites import Site
from hopweave_lab.html.summary_sections import loss_table, reception_section, scenario_section
from hopweave_lab.scoring import Coverage, Outcome
from hopweave_lab.scoring.run_record import RunRecord
from hopweave_lab.traffic.packet_trace import Fate, PacketTrace, loss_reason

_LATENCIES = {
    "header_to_order": "Header to order",
    "enough_fragments_to_uplink": "Enough fragments to uplink",
    "packet_end_to_uplink": "Packet's end to uplink",
}
_PERCENTILES = ("p50", "p90", "p99")
_MOST_LOSSES_DRAWN = 2


def run_page(run: RunRecord, outcome: Outcome, summary: Mapping[str, Any]) -> str:
    truth, gateways = run.truth, run.simulation.gateways
    coverage = Coverage.over(gateways.ground.outline_m)
    coverage.add(truth.x_m, truth.y_m, pooled=outcome.delivered, any_gateway=truth.alone)
    sites, scenario = _sites(run, summary), run.simulation.scenario
    only_pooled = int((outcome.delivered & ~truth.alone).sum())
    saved = int(run.saved_by_soft(outcome).sum())
    each = summary["backhaul"]["bytes_per_delivered_packet"]
    map_ = gateway_map(list(sites.values()), size=(510, 330), with_state=False)
    return page(
        run.name,
        f"Hopweave run of {round(run.simulation.duration_s, 1):,.10g} s with {len(gateways):,} "
        f"gateway{'s' * (len(gateways) != 1)}, under the {scenario.forwarding.policy} policy.",
        row(
            tile(f"{len(truth):,}", "packets sent"),
            tile(f"{outcome.delivered.sum():,}", "delivered"),
            tile(f"{only_pooled:,}", "of them no one gateway could have decoded"),
            *[tile(f"{saved:,}", "saved by soft pooling")] * bool(saved),
            tile(f"{outcome.wrong:,}", f"wrong, and {outcome.duplicated:,} repeated"),
            tile(bytes_text(each) if each else "–", "of backhaul per delivered packet"),
        ),
        row(section("Gateways", map_), reception_section(summary)),
        coverage_section(coverage, gateways),
        over_time_section(run, outcome, summary),
        row(_backhaul_section(summary["backhaul"]), _latency_section(summary["latency_ms"])),
        _packets_section(run, outcome, sites),
        _losses_section(run, outcome, summary),
        scenario_section(summary),
    )


def _sites(run: RunRecord, summary: Mapping[str, Any]) -> dict[int, Site]:
    gateways, traffic = run.simulation.gateways, summary["backhaul"]["by_gateway"]
    columns = gateways.euis, gateways.names, gateways.x_m.tolist(), gateways.y_m.tolist()
    return {
        eui: Site(
            eui,
            name,
            metres=(x_m, y_m),
            torus_m=gateways.torus_m,
            traffic=traffic[format_eui(eui)]["up"]["bytes"],
        )
        for eui, name, x_m, y_m in zip(*columns, strict=True)
    }


def _backhaul_section(backhaul: Mapping[str, Any]) -> Markup:
    sizes = {kind: counts["bytes"] for kind, counts in backhaul["by_kind"].items()}
    method = f"Every MQTT byte between gateways and the broker, both ways: {backhaul['bytes']:,}."
    return section("Backhaul by kind", backhaul_bars(sizes), note(method))


def _latency_section(latency_ms: Mapping[str, Any]) -> Markup:
    rows = (
        (label, *(ms_text(latency_ms[name][percentile]) for percentile in _PERCENTILES))
        for name, label in _LATENCIES.items()
    )
    remark = note("Below zero, the packet was delivered while it was still on the air.")
    return section("Latency", table(("From", *_PERCENTILES), rows), remark)


def _packets_section(run: RunRecord, outcome: Outcome, sites: Mapping[int, Site]) -> Markup:
    """Of each kind, a packet with about the median number of copies, and so a typical one."""
    right = np.flatnonzero(outcome.packet_index >= 0)
    alone = run.truth.alone[outcome.packet_index[right]]
    saved, traces = run.saved_by_soft(outcome)[outcome.packet_index[right]], {}
    for title, fate, rows in (
        ("No one gateway could have decoded this", Fate.POOLED, right[~alone]),
        ("Soft pooling saved this", Fate.SOFT, right[saved]),
        ("One gateway could have decoded this, by its end", Fate.ALONE, right[alone]),
    ):
        ranked = sorted(rows.tolist(), key=lambda n: len(run.uplinks[n].copies.fragment))
        # The picture knows only the backhaul, so take one where that agrees with the truth.
        candidates = (_trace(run, outcome, n) for n in ranked[len(ranked) // 2 :])
        if trace := next((trace for trace in candidates if trace.fate is fate), None):
            traces[title] = trace
    for reason, _ in Counter(map(loss_reason, run.losses)).most_common(_MOST_LOSSES_DRAWN):
        losses = [loss for loss in run.losses if loss_reason(loss) == reason]
        losses.sort(key=lambda loss: len(loss.copies.fragment))
        traces[reason.replace("_", " ").capitalize()] = PacketTrace.of(losses[len(losses) // 2])
    pictures = [packet_picture(s, sites, title=title, width=1000) for title, s in traces.items()]
    return section("Typical packets", *pictures or [tag("p", "No packet reached the controller.")])


def _trace(run: RunRecord, outcome: Outcome, number: int) -> PacketTrace:
    """With its decoding in the network's time, which may be far from this machine's."""
    uplink = run.uplinks[number]
    ended_us = run.epoch_us + int(run.truth.end_us[outcome.packet_index[number]])
    decoded_us = uplink.decoded_us + uplink.transmission.end_us - ended_us
    return replace(PacketTrace.of(uplink), decoded_us=decoded_us)


def _losses_section(run: RunRecord, outcome: Outcome, summary: Mapping[str, Any]) -> Markup:
    missing = ~outcome.delivered
    unheard = int((missing & ~run.truth.header_heard & ~run.truth.ideal).sum())
    silent = int(missing.sum()) - unheard - sum(summary["gave_up"].values())
    more = {
        "No gateway heard a header, so the controller never knew of it.": unheard,
        "A header was heard, but the controller recorded no outcome.": max(silent, 0),
    }
    decodable = int((missing & run.truth.ideal).sum())
    remark = (
        f"Of the {missing.sum():,} not delivered, an ideal collector of the same bursts "
        f"would have decoded {decodable:,}."
    )
    parts = [loss_table(summary["gave_up"], more)] + [note(remark)] * bool(missing.any())
    return section("Why packets were lost", *parts)
