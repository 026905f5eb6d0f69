"""From a log's rows to the packets and channels that were on the air."""

import pytest

from hopweave.errors import HopweaveError
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation
from tests.files.messages import UPLINKS, lines, rxpk


@pytest.mark.parametrize(
    ("columns", "rows", "times_s"),
    [
        ("gateway,dev_addr,f_cnt", "0,a,1,7 0.3,b,1,7 2,c,1,7", [0]),
        ("gateway,dev_addr,f_cnt", "0,a,1,7 2.001,b,1,7", [0, 2.001]),
        ("gateway,dev_addr,f_cnt", "0,a,1,7 0,b,2,7 0.1,b,1,7 0.1,a,1,8", [0, 0, 0.1]),
        ("gateway,dev_addr,f_cnt", "0,a,1,7 0,a,1,7 1,a,1,7", [0, 1]),
        ("gateway,dev_eui,f_cnt", "0.2,a,x,7 0,b,x,7 0,b,y,7", [0, 0]),
        ("gateway,dev_addr", "0,a,1 0.1,b,1 0.2,b,1", [0, 0.2]),
        ("gateway,payload", "0,a,ff 0.1,b,ff 0.1,c,fe", [0, 0.1]),
        ("gateway,payload", "0,a,ff 0.1,a,ff", [0, 0.1]),
        ("gateway,payload,f_cnt", "0,a,ff,1 0.1,b,ff,2", [0, 0.1]),
        ("gateway,dev_addr,f_cnt,size", "0,a,1,7,20 0,b,1,7,21", [0, 0]),
        ("rssi,dev_addr,f_cnt", "0,-99,1,7 0.2,-120,1,7", [0]),
        ("dev_addr,f_cnt", "0,1,0 0.2,1,0", [0, 0.2]),
        ("payload", "0,ff 0,ff", [0, 0]),
        ("gateway", "0,a 0,b 1,a", [0, 0, 1]),
    ],
)
def test_rows_of_one_packet_are_merged_and_no_others(read, columns, rows, times_s):
    content = f"dr,time,{columns}\n" + "".join(f"8,{row}\n" for row in rows.split())
    log = read(content)
    assert (log.time_us / 1e6).tolist() == times_s
    assert log.merged == len(rows.split()) - len(times_s)
    assert len(read(content, rows_are="packets").time_us) == len(rows.split())


def test_forwarders_copies_of_one_frame_are_merged(read):
    log = read(lines(rxpk(sent, tmst=tmst) for sent in UPLINKS for tmst in (5, 900_000_000)))
    assert (log.time_us.tolist(), log.merged) == ([0, 12_500_000], 2)


@pytest.mark.parametrize(
    ("rate", "logged", "centres"),
    [
        ("DR8", "868.100412 868.099731 868.3 868.351", "868.1 868.1 868.3 868.3"),
        ("DR8", "866.5512 866.5493 868.15 868.1507", "866.55 866.55 868.15 868.15"),
        ("US915/DR5", "902.61 902.62 903.71 904.11", "903 903 903 904.6"),
        ("DR8", "868.1012 865.0625", "868.1012 865.0625"),
    ],
)
def test_frequencies_that_cannot_all_be_centres_move_to_their_channels(read, rate, logged, centres):
    log = read("time,dr,freq\n" + "".join(f"1,{rate},{mhz}\n" for mhz in logged.split()))
    assert log.frequency_hz.tolist() == [round(float(mhz) * 1e6) for mhz in centres.split()]


def test_log_of_measured_frequencies_is_replayed(write):
    write("time,dr,freq\n0,8,868100412\n1,8,868099731\n2,8,\n", "log.csv")
    scenario = load_scenario(write('[traffic]\nfile = "log.csv"\n', "city.toml"))
    chunks = Simulation(scenario).chunks()
    assert [hz for chunk in chunks for hz in chunk.packets.channel_hz] == [868_100_000] * 3


def test_log_may_use_64_channels_and_no_more(write):
    def simulate(channels):
        rows = (f"{n},8,{863_100_000 + 100_000 * n}\n" for n in range(channels))
        write("time,dr,freq\n" + "".join(rows), "log.csv")
        scenario = load_scenario(write('[traffic]\nfile = "log.csv"\n', "city.toml"))
        return {hz for chunk in Simulation(scenario).chunks() for hz in chunk.packets.channel_hz}

    assert len(simulate(64)) == 64
    with pytest.raises(HopweaveError, match="at most 64 channels"):
        simulate(65)
