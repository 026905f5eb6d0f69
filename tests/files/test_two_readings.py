"""Where a file can mean two things, the error names both, and a setting chooses."""

import json

import pytest
from typer.testing import CliRunner

from hopweave_lab.cli import build_app
from hopweave_sim.files.text import FileError
from hopweave_sim.layout import place_gateways
from hopweave_sim.scenario import load_scenario
from hopweave_sim.traffic.replay import ReplayedTraffic
from tests.files.messages import DEV_ADDR, UPLINKS

FIRST, SECOND = UPLINKS
TWO_POSITIONS = "name,lat,lon,gps_lat,gps_lon\na,47,8,47.01,8\nb,47,8.1,0,0\nc,,,47,8.2\n"
DAY_US = 86_400_000_000


@pytest.mark.parametrize(
    ("content", "key", "field", "readings"),
    [
        (
            "time,dr\n01/02/2025 10:00,8\n02/02/2025 10:00,8\n",
            *("date_order", "time_us", {"day-first": [0, DAY_US], "month-first": [0, 31 * DAY_US]}),
        ),
        (
            "time,dr\n45436.25,8\n45436.5,8\n",
            *("time_unit", "time_us", {"s": [0, 250_000], "days": [0, DAY_US // 4]}),
        ),
        (
            "time_ms,dr\n1716538845,8\n1716538847,8\n",
            *("time_unit", "time_us", {"ms": [0, 2000], "s": [0, 2_000_000]}),
        ),
        (
            "timestamp,dr\n3100000000,8\n3147000000,8\n",
            *("time_unit", "time_us", {"s": [0, 47 * 10**12], "counter": [0, 47_000_000]}),
        ),
        (
            f"Gateway time,Server time,dr\n{FIRST.time},{FIRST.time},8\n"
            f"{SECOND.time},2025-03-27T14:32:05.250Z,8\n",
            "time_column",
            "time_us",
            {"Gateway time": [0, 12_500_000], "Server time": [0, 60_000_000]},
        ),
        (
            "time,dr,f_port,bytes\n1,8,2,20\n",
            *("payload_is", "payload_bytes", {"frame": [20], "application": [33]}),
        ),
        (
            "time,dr,gateway\n1.5,8,a\n1.50002,8,b\n",
            *("rows_are", "time_us", {"packets": [0, 20], "receptions": [0]}),
        ),
    ],
)
def test_error_names_both_readings_and_the_setting_gives_each(read, content, key, field, readings):
    first, second = readings
    with pytest.raises(FileError, match=rf"line \d: .*traffic.{key} .*'{first}' or '{second}'"):
        read(content)
    for choice, values in readings.items():
        assert getattr(read(content, **{key: choice}), field).tolist() == values


@pytest.mark.parametrize(
    ("columns", "values", "size", "is_frame"),
    [
        ("port,data", f"2,{FIRST.data.hex()}", 16, False),
        ("f_port,payload", f"2,{FIRST.data.hex()}", 16, False),
        ("f_port,data", f"2,{FIRST.frame.hex()}", 16, True),
        ("dev_addr,port,payload", f"{DEV_ADDR},9,\\x{FIRST.frame.hex()}", 16, True),
        ("port,data", f"1700,{FIRST.data.hex()}", 3, True),
        ("size,data", f"16,{FIRST.data.hex()}", 16, False),
        ("port,data,frame_size", f"2,{FIRST.data.hex()},18", 18, False),
        ("app_payload_size", "10", 23, False),
        ("Packet length (bytes)", "23", 23, False),
        ("port,payload_size", "2,4", 17, False),
        ("port,payload_bytes", "2,4", 4, False),
    ],
)
def test_rows_other_values_tell_a_frame_from_its_payload(read, columns, values, size, is_frame):
    log = read(f"time,dr,{columns}\n1,8,{values}\n")
    assert (log.payload_bytes[0], log.payload[0] is not None) == (size, is_frame)


@pytest.mark.parametrize("row", ["port,size\n1,8,2,20", f"dev_addr,payload\n1,8,a,{'00' * 20}"])
def test_doubtful_size_that_the_first_release_read_gets_a_warning(read, caplog, row):
    assert read(f"time,dr,{row}\n").payload_bytes[0] == 20
    assert "traffic.payload_is" in caplog.text
    assert read(f"time,dr,{row}\n", payload_is="application").payload_bytes[0] == 33


def test_time_column_may_have_any_name(read):
    assert read("wann,dr\n1,8\n3,8\n", time_column="Wann").time_us.tolist() == [0, 2_000_000]
    with pytest.raises(FileError, match="no column 'wann'"):
        read("time,dr\n1,8\n", time_column="wann")


def test_scenario_chooses(write):
    write(TWO_POSITIONS, "gateways.csv")
    write("timestamp,dr\n3100000000,8\n3147000000,8\n", "log.csv")
    path = write('[gateways]\nfile = "gateways.csv"\n[traffic]\nfile = "log.csv"\n', "city.toml")
    with pytest.raises(FileError, match=r"1,112 m apart: set gateways.position .*'set' or 'gps'"):
        place_gateways(load_scenario(path).gateways, 1)
    scenario = load_scenario(path, ["gateways.position=gps", "traffic.time_unit=counter"])
    gateways = place_gateways(scenario.gateways, 1)
    assert gateways.latitude.tolist() == [47.01, 47, 47]
    assert ReplayedTraffic(scenario, gateways, scenario.traffic.file).duration_us == 47_000_001


def test_inspect_chooses_and_says_what_it_took(write):
    def inspect(content, *flags):
        arguments = ["inspect", str(write(content)), *flags]
        return CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout

    rows = json.loads(inspect(TWO_POSITIONS, "--position", "set", "--json"))["rows"]
    assert [row["latitude"] for row in rows] == [47, 47, 47]
    text = inspect(
        "Wann,dr,bytes\n1,8,20\n", "--time-column", "wann", "--payload-is", "application"
    )
    assert "Format: table, by the names of its columns." in text
    assert "application_size    from 'bytes'" in text


def test_column_that_cannot_be_of_frames_is_not_their_size(read, caplog):
    assert read("time,dr,bytes\n1,8,20\n2,8,2000\n").payload_bytes.tolist() == [0, 0]
    assert "so the column is not used" in caplog.text
