import pytest

from hopweave.errors import HopweaveError
from hopweave.policy import KEEPALIVE_S, Policy
from hopweave_lab.studies.overhead.plan import Plan, Request
from hopweave_lab.studies.overhead.schedule import expected_s
from hopweave_sim.scenario import load_scenario

SMALL = ["gateways.count=4", "gateways.area_km2=4", "traffic.packets_per_s=50"]


def plan(scenario, *overrides, most=1500, **request):
    return Plan(
        Request(scenario=scenario, overrides=overrides, literal_messages_per_s=most, **request)
    )


def scenarios(plan):
    return {t.name: load_scenario(plan.request.scenario, t.overrides) for t in plan.trials}


@pytest.fixture
def files(tmp_path):
    """Three real gateways, and a log of 200 packets in 100 s."""
    (tmp_path / "sites.csv").write_text("latitude,longitude\n47.3,8.5\n47.31,8.5\n47.3,8.51\n")
    lines = (f"{1_700_000_000 + n / 2},EU868/DR8\n" for n in range(200))
    (tmp_path / "log.csv").write_text("time,data_rate\n" + "".join(lines))
    path = tmp_path / "scenario.toml"
    path.write_text('gateways.file = "sites.csv"\ntraffic.file = "log.csv"\n')
    return path


def test_by_default_every_axis_is_varied_within_minutes(dr5):
    whole = plan(dr5, *SMALL)
    varied = {point.axis for point in whole.points} - {"tls", "soft"}
    assert varied == {"base", "load", "gateways", "delay", "window", "rate"}
    assert expected_s([t for t in whole.trials if "soft" not in t.name], 8) < 1200
    assert not [t for t in whole.trials if t.name.startswith("window") and t.policy == "literal"]


def test_more_gateways_keep_the_density_and_the_rate_per_gateway(dr5):
    runs = scenarios(plan(dr5, *SMALL, values={"gateways": [12, 4, 12]}, policies=[Policy.LEAN]))
    assert list(runs) == ["base-lean", "gateways-12-lean"]
    wide = runs["gateways-12-lean"]
    assert (wide.gateways.area_km2, wide.traffic.packets_per_s) == (12, 150)
    assert (wide.channel.load_mbps, wide.forwarding.policy) == (4, "lean")


def test_load_scales_the_interference_and_the_packets_alike(dr5):
    busy = scenarios(plan(dr5, *SMALL, values={"load": [2]}))["load-2-lean"]
    assert (busy.channel.load_mbps, busy.traffic.packets_per_s) == (8, 100)


def test_only_literal_is_slowed_and_it_runs_longer_for_enough_packets(dr5):
    runs = scenarios(plan(dr5, *SMALL, values={}, most=300))
    literal, lean = runs["base-literal"], runs["base-lean"]
    assert (lean.traffic.packets_per_s, lean.duration_s) == (50, 8)
    assert literal.traffic.packets_per_s < 10
    assert 70 < literal.traffic.packets_per_s * literal.duration_s < 130


def test_literal_is_left_out_where_fewer_packets_would_change_the_channel(dr5):
    explicit = plan(dr5, *SMALL, "channel.model=explicit", values={}, most=300)
    assert [trial.policy for trial in explicit.trials] == ["broadcast", "lean"]
    assert "literal is left out" in explicit.notes[0]
    with pytest.raises(HopweaveError, match="nothing to run"):
        plan(dr5, *SMALL, "channel.model=explicit", values={}, most=300, policies=[Policy.LITERAL])


def test_a_study_kills_nothing_and_feeds_no_network_server(dr5):
    given = ['faults=[{kind="cut", at_s=1}]', "output.semtech_udp=127.0.0.1:1700"]
    quiet = plan(dr5, *SMALL, *given, values={})
    assert all(not s.faults and not s.output.semtech_udp for s in scenarios(quiet).values())
    assert "left out" in quiet.notes[0]


def test_real_gateways_keep_their_number_and_a_log_is_loaded_by_its_speed(files):
    real = plan(files, policies=[Policy.LEAN])
    assert "gateways" not in {point.axis for point in real.points}
    assert "real layout" in real.notes[0]
    runs = scenarios(real)
    assert (runs["base-lean"].duration_s, runs["load-2-lean"].duration_s) == (30, 25)
    assert runs["load-2-lean"].traffic.speedup == 2
    with pytest.raises(HopweaveError, match="cannot vary the gateways"):
        plan(files, values={"gateways": [8]})


def test_a_run_does_not_outlast_its_log(files):
    runs = scenarios(plan(files, "traffic.speedup=50", values={}, duration_s=60))
    assert runs["base-lean"].duration_s == pytest.approx(2, abs=0.02)


def test_a_value_out_of_range_is_refused_before_anything_runs(dr5):
    with pytest.raises(HopweaveError, match=r"at 9000 on the delay axis: backhaul\.delay_ms"):
        plan(dr5, *SMALL, values={"delay": [20, 9000]})


def test_hardware_is_real_unless_the_scenario_says_otherwise(dr5):
    def errors(*overrides, **request):
        base = scenarios(plan(dr5, *SMALL, *overrides, values={}, **request))["base-lean"]
        return base.traffic.carrier_error_ppm, base.gateways.clock_error_ms

    assert errors() == (25, 1000)
    assert errors("gateways.clock_error_ms=0") == (25, 0)
    assert errors(real_hardware=False) == (0, 0)


def test_low_rates_take_minutes_over_whole_keep_alives_and_idling_comes_with_them(dr5):
    rates = plan(dr5, values={"rate": [0.01, 12.5]}, policies=[Policy.BROADCAST, Policy.LEAN])
    runs = scenarios(rates)
    assert [name for name in runs if name.startswith("rate-0-")] == ["rate-0-lean"]
    assert runs["rate-0.01-lean"].traffic.packets_per_s == 0.16
    assert runs["rate-0.01-lean"].duration_s * 3 / 4 == 3 * KEEPALIVE_S
    assert runs["rate-0-lean"].duration_s * 3 / 4 == 2 * KEEPALIVE_S
    assert runs["rate-12.5-lean"].duration_s < 30
    assert {t.name for t in rates.trials if t.quiet} == {n for n in runs if "rate-0" in n}


def test_the_headline_fits_six_minutes_and_its_busy_runs_go_alone(dr5):
    headline = plan(dr5, "duration_s=20", headline=True)
    runs = scenarios(headline)
    assert (runs["light-lean"].traffic.packets_per_s, runs["light-lean"].duration_s) == (5, 20)
    assert {t.name for t in headline.trials if not t.quiet} - {"base-tls-lean"} == {
        "base-broadcast",
        "base-lean",
    }
    assert expected_s(headline.trials, 5) < 360


def test_soft_pooling_repeats_each_rate_with_traffic_off_and_on(dr5):
    soft = plan(dr5, *SMALL, values={"rate": [1], "soft": ()}, policies=[Policy.LEAN])
    points = [point for point in soft.points if point.axis == "soft"]
    assert [(p.place.rate, p.place.soft_pooling) for p in points] == [
        *((None, False), (None, True), (1, False), (1, True))
    ]
    for point in points:
        scenario = point.simulation.scenario
        assert scenario.forwarding.soft == point.place.soft_pooling
        assert scenario.channel.reception == "soft" and not point.host
