"""Which of a log's clocks is believed, and how its times may be written."""

import pytest

from hopweave_sim.files.text import FileError
from tests.files.messages import UPLINKS, chirpstack_4_frame, lines, rxpk

FIRST, SECOND = UPLINKS
WRAP = 2**32


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Apr 30, 2025 @ 23:59:59.000", "May 1, 2025 @ 00:00:00.500"),
        ("April 30th 2025, 23:59:59.000", "May 1st 2025, 00:00:00.500"),
        ("April 30, 2025 at 11:59:59\u202fPM", "May 1, 2025 at 12:00:00.5 a.m."),
        ("30-Apr-25 23:59:59", "01-May-25 00:00:00.5"),
        ("2025-Apr-30 23:59:59", "2025-May-01 00:00:00.5"),
        ("Wed, 30 Apr 2025 23:59:59 GMT", "Thu, 01 May 2025 02:00:00.5 +0200"),
        ("30/Apr/2025:23:59:59 +0000", "01/May/2025:00:00:00.5 +0000"),
        ("Sun Mar 30 01:59:59 2025 CET", "Sun Mar 30 03:00:00.5 2025 CEST"),
        ("Sun Mar 30 01:59:59 CET 2025", "Sun Mar 30 01:00:00.5 UTC 2025"),
        ("Wed Apr 30 2025 23:59:59 GMT+0200 (CEST)", "2025-04-30 23:00:00.5 UTC+1"),
        ("2025-04-30 23:59:59 +0000 UTC", "2025-05-01 02:00:00.5 +0200 CEST"),
        ("2025-04-30 23:59:59+00", "2025-05-01 05:30:00.5+05:30"),
        ("28. Februar 2025 23:59:59", "1. März 2025 00:00:00,5"),
        ("mar. 30 sept. 2025 23:59:59", "mer. 1 oct. 2025 00:00:00,5"),
    ],
)
def test_every_spelling_of_a_date_gives_the_same_gap(read, first, second):
    assert read(f"time;dr\n{first};8\n{second};8\n").time_us.tolist() == [0, 1_500_000]


@pytest.mark.parametrize(
    "header",
    ["Date and time", "Date & Time", "Time (CET)", "Received", "logged_at", "gatewayTime", "Zeit"],
)
def test_time_column_is_known_by_its_words(read, header):
    log = read(f"Time on air;{header};dr\n1;2025-03-27 14:31:05;8\n1;2025-03-27 14:31:07;8\n")
    assert (log.time_us.tolist(), log.columns["time"]) == ([0, 2_000_000], header)


@pytest.mark.parametrize("header", ["Datum;Uhrzeit", "Date;Time (local)", "RX date;RX time"])
def test_date_and_time_of_day_are_joined(read, header):
    log = read(f"{header};dr\n31.05.2025;23:59:59;8\n01.06.2025;00:00:01;8\n")
    assert log.time_us.tolist() == [0, 2_000_000]


@pytest.mark.parametrize("real", ["received_at", "Gateway time", "date"])
@pytest.mark.parametrize(
    "counts",
    [
        ("a,5000000", "a,17500000"),
        ("a,1716538845", "a,1729038845"),
        (f"a,{WRAP - 1_000_000}", "a,11500000"),
        ("a,3100452817", "b,718089521"),
    ],
)
def test_real_time_is_preferred_to_a_counter_named_timestamp(read, real, counts):
    rows = "".join(f"{count},{sent.time},8\n" for count, sent in zip(counts, UPLINKS, strict=True))
    assert read(f"gateway,timestamp,{real},dr\n{rows}").time_us.tolist() == [0, 12_500_000]


def test_unix_seconds_named_timestamp_are_still_preferred(read):
    log = read(f"timestamp,created_at,dr\n1743085865,{FIRST.time},8\n1743085870,{SECOND.time},8\n")
    assert log.time_us.tolist() == [0, 5_000_000]


def test_counter_alone_wraps_and_may_step_back(read, caplog):
    counts = [WRAP - 500, 1_000_000, 900_000, 3_000_000_000, 2_000_000_000]
    packets = (rxpk(FIRST._replace(counter=n), time=None, tmst=c) for n, c in enumerate(counts))
    expected = [0, 900_500, 1_000_500, 3_000_000_500, WRAP + 2_000_000_500]
    assert read(lines(packets)).time_us.tolist() == expected
    assert "no pause of over 71 minutes" in caplog.text


def test_frame_counters_show_that_a_counters_log_runs_backwards(read):
    log = read("tmst,dev_addr,f_cnt,dr\n9000000,a,2,8\n4000000,a,1,8\n")
    assert (log.time_us.tolist(), log.frame_counter.tolist()) == ([0, 5_000_000], [1, 2])


@pytest.mark.parametrize("untimed", [0, 1])
def test_counter_times_the_packets_that_came_without_a_gps_fix(read, untimed):
    packets = [rxpk(sent) for sent in UPLINKS]
    del packets[untimed]["time"]
    assert read(lines(packets)).time_us.tolist() == [0, 12_500_000]


def test_loggers_times_show_the_wraps_that_a_counter_hides(read):
    early, late = rxpk(FIRST, time=None, tmst=7), rxpk(SECOND, time=None, tmst=250_007)
    log = read(
        lines([early], "2025-03-27 10:00:00 up: ") + lines([late], "2025-03-27 11:11:35 up: ")
    )
    assert log.time_us.tolist() == [0, WRAP + 250_000]


def test_chirpstacks_context_is_the_counter(read):
    frames = [chirpstack_4_frame(sent) for sent in UPLINKS]
    for frame in frames:
        del frame["rxInfo"]["gwTime"]
    assert read(lines(frames)).time_us.tolist() == [0, 12_500_000]


def test_counters_of_several_gateways_are_not_mixed(read):
    with pytest.raises(FileError, match=r"line 3: .*each gateway has its own"):
        read("tmst,gateway,dr\n5,a,8\n9,b,8\n")


def test_time_column_with_gaps_gives_way_to_a_full_one(read, caplog):
    rows = f",3100452817,{FIRST.time},8\n{SECOND.time},3112952817,{SECOND.time},8\n"
    log = read(f"time,timestamp,received_at,dr\n{rows}")
    assert (log.time_us.tolist(), log.columns["time"]) == ([0, 12_500_000], "received_at")
    assert "'time' has gaps" in caplog.text
