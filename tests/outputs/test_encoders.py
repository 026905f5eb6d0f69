import json

import pytest
from chirpstack_api import gw
from hypothesis import example, given
from hypothesis import strategies as st

from hopweave.phy.data_rates import DATA_RATES
from hopweave_controller.outputs.chirpstack import event_topic, uplink_event
from hopweave_controller.outputs.contributors import receptions
from hopweave_controller.outputs.semtech import (
    acknowledged_token,
    counter_us,
    fill_datagram,
    push_data,
    rxpk_datagram,
)
from tests.outputs.pooled import END_US, RECEPTION, TOWER, uplink

# The width, the coding rate and the grid, as ChirpStack's regions and its bridge spell them.
SPELLINGS = {
    "US915/DR5": (1523000, gw.CR_2_6, "M0CW1523", "1/3", 52),
    "US915/DR6": (1523000, gw.CR_4_6, "M0CW1523", "4/6", 52),
    "AU915/DR7": (1523000, gw.CR_2_6, "M0CW1523", "1/3", 52),
    "EU868/DR8": (137000, gw.CR_2_6, "M0CW137", "1/3", 8),
    "EU868/DR9": (137000, gw.CR_4_6, "M0CW137", "4/6", 8),
    "EU868/DR10": (336000, gw.CR_2_6, "M0CW336", "1/3", 8),
    "EU868/DR11": (336000, gw.CR_4_6, "M0CW336", "4/6", 8),
}


def event(**changes):
    return gw.UplinkFrame.FromString(uplink_event(RECEPTION._replace(**changes)))


def rxpk(two_thirds="4/6", **changes):
    datagram = push_data(RECEPTION._replace(**changes), 1, two_thirds=two_thirds)
    return json.loads(datagram[12:])["rxpk"][0]


@pytest.mark.parametrize("name", DATA_RATES)
def test_every_data_rate_is_spelt_as_servers_match_it(name):
    width_hz, code_rate, datr, codr, grid = SPELLINGS[name]
    lr_fhss = gw.LrFhssModulationInfo(
        operating_channel_width=width_hz, code_rate=code_rate, grid_steps=grid
    )
    assert event(data_rate=DATA_RATES[name]).tx_info == gw.UplinkTxInfo(
        frequency=868_100_000, modulation=gw.Modulation(lr_fhss=lr_fhss)
    )
    sent = rxpk(data_rate=DATA_RATES[name])
    assert (sent["datr"], sent["codr"], sent["hpw"]) == (datr, codr, grid)
    assert rxpk("2/3", data_rate=DATA_RATES[name])["codr"] == codr.replace("4/6", "2/3")


@given(
    eui=st.integers(0, 2**64 - 1),
    payload=st.binary(min_size=1, max_size=255),
    end_us=st.integers(1, 2**52),
    rssi_dbm=st.integers(-(2**15), 2**15 - 1),
    snr_db=st.integers(-1280, 1270).map(lambda tenths: tenths / 10),
)
@example(eui=0, payload=b"\0", end_us=2**32 * 10**6, rssi_dbm=0, snr_db=0.0)
def test_an_event_is_byte_for_byte_what_chirpstacks_package_writes(
    eui, payload, end_us, rssi_dbm, snr_db
):
    ours = uplink_event(
        RECEPTION._replace(
            gateway_eui=eui, payload=payload, end_us=end_us, rssi_dbm=rssi_dbm, snr_db=snr_db
        )
    )
    rx_info = gw.UplinkRxInfo(
        gateway_id=eui.to_bytes(8).hex(),
        uplink_id=gw.UplinkFrame.FromString(ours).rx_info.uplink_id,
        rssi=rssi_dbm,
        snr=snr_db,
        context=end_us.to_bytes(8)[4:],
        crc_status=gw.CRC_OK,
    )
    rx_info.gw_time.FromMicroseconds(end_us)
    theirs = gw.UplinkFrame(phy_payload=payload, tx_info=event().tx_info, rx_info=rx_info)
    assert ours == theirs.SerializeToString()


def test_the_topic_has_the_eui_in_full():
    assert event_topic("lora/eu868", 0xAB) == "lora/eu868/gateway/00000000000000ab/event/up"


def test_a_datagram_has_the_fields_and_types_that_servers_parse():
    datagram = push_data(RECEPTION._replace(gateway_eui=TOWER), 0x1234)
    assert datagram[:12].hex(" ", 4) == "02123400 fe000000 00000002"
    assert datagram[12:].decode() == (
        '{"rxpk":[{"time":"2023-11-14T22:13:20.123456Z","tmst":404759104,"chan":0,"rfch":0,'
        '"freq":868.1,"stat":1,"modu":"LR-FHSS","datr":"M0CW137","codr":"1/3","hpw":8,'
        '"rssi":-117,"lsnr":-3.5,"size":8,"data":"QHBheWxvYWQ="}]}'
    )


@given(st.integers(100_000_000, 2_500_000_000))
@example(512_300_000)
def test_the_frequency_survives_a_servers_truncation(channel_hz):
    assert int(rxpk(channel_hz=channel_hz)["freq"] * 1_000_000) == channel_hz


@pytest.mark.parametrize(
    ("datagram", "token"),
    [("02123401", 0x1234), ("02000001", 0), ("02123404", None), ("07123401", None), ("02", None)],
)
def test_only_a_push_ack_acknowledges(datagram, token):
    assert acknowledged_token(bytes.fromhex(datagram)) == token


@given(st.lists(st.tuples(st.integers(1, 255), st.integers(0, 10**6)), min_size=1, max_size=9))
def test_a_datagram_takes_the_first_receptions_that_fit_in_the_order_of_their_counters(shapes):
    queue = [RECEPTION._replace(payload=bytes(n), end_us=END_US - us) for n, us in shapes]
    rxpks = fill_datagram(queue, END_US, "4/6")
    datagram = rxpk_datagram(TOWER, 1, rxpks)
    taken, left = queue[: len(rxpks)], queue[len(rxpks) :]
    assert taken and len(datagram) <= 1400
    assert [r["tmst"] for r in json.loads(datagram[12:])["rxpk"]] == sorted(
        one.counter_us for one in taken
    )
    if left:
        assert len(datagram) + 1 + len(fill_datagram(left[:1], END_US, "4/6")[0]) > 1400


def test_the_counter_is_the_packets_end_for_as_long_as_an_answer_could_reach_the_device():
    assert counter_us(END_US, END_US + 16_000_000) == END_US % 2**32
    assert counter_us(END_US, END_US + 16_000_001) == (END_US + 16_000_001) % 2**32


@given(
    st.lists(
        st.tuples(st.integers(0, 20 * 10**6), st.integers(-(10**6), 10**7) | st.integers(0, 10**10))
    )
)
@example([(10_000_010, 0), (10, 30), (10, 0)])
def test_late_packets_never_make_a_server_miscount_the_wraps(steps):
    """The server is The Things Stack, to which a step back of over a minute is a wrap."""
    start_us = now_us = (400_000 << 32) - 10**7
    wraps, last = 0, counter_us(now_us, now_us)
    for wait_us, late_us in steps:
        now_us += wait_us
        tmst = counter_us(now_us - late_us, now_us)
        wraps, last = wraps + (tmst - last < -60 * 10**6), tmst
        assert abs(((start_us >> 32) + wraps << 32) + tmst - now_us) <= 16 * 10**6


def test_the_measured_frequency_offset_is_passed_on_as_foff():
    pooled = uplink()
    pooled.transmission.frequency_offset_hz = -2441
    ((heard,),) = receptions([pooled])
    assert rxpk(**heard._asdict())["foff"] == -2441
