"""The tables and plots, from the forwarders' rows, which need no run."""

import pytest

from hopweave.policy import Policy
from hopweave_lab.studies.overhead.figures import draw
from hopweave_lab.studies.overhead.forwarders import Forwarders
from hopweave_lab.studies.overhead.plan import Plan, Request
from hopweave_lab.studies.overhead.rows import forwarder_rows
from hopweave_lab.studies.overhead.tables import markdown


@pytest.fixture(scope="module")
def rows(dr5):
    request = Request(
        scenario=dr5,
        overrides=["gateways.count=4", "gateways.area_km2=4", "traffic.packets_per_s=1"],
        policies=[Policy.LEAN],
        values={"rate": [0.1]},
        duration_s=120,
        literal_messages_per_s=1,
    )
    found = (forwarder_rows(p, Forwarders(p.simulation), []) for p in Plan(request).points)
    return [row | {"run": None} for of_point in found for row in of_point]


def test_an_idle_month_is_keep_alives_and_statistics_without_the_connecting(rows):
    udp, mqtt = (row for row in rows if row["rate"] == 0)
    pulls, statistics = 259_200 * (12 + 4 + 56), 86_400 * (114 + 4 + 56)
    assert udp["megabytes_per_gateway_month"] == pytest.approx((pulls + statistics) / 1e6, rel=0.02)
    whole_run_scaled_up = mqtt["ip_bytes"] / 4 * 2_592_000 / 120 / 1e6
    assert mqtt["megabytes_per_gateway_month"] < 0.8 * whole_run_scaled_up


def test_the_month_has_a_line_for_each_rate_and_an_estimate_says_so(rows):
    month = markdown(rows).partition("## MB per gateway and month")[2]
    idle, busy = (line.strip("| ").split(" | ") for line in month.splitlines()[4:6])
    assert (idle[0], busy[0]) == ("Idle", "0.1")
    assert ["estimate" in cell for cell in idle[2:]] == [False, True]
    assert [name for name, _, _ in draw(rows)] == ["rate"]
