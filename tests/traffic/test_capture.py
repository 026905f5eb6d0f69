import pytest
from hypothesis import given
from hypothesis import strategies as st

from hopweave_lab.harness.mqtt_frames import CONNECT, PUBACK, PUBLISH, Dissector, Frame
from hopweave_lab.harness.tcp_counts import Flow, Segments
from hopweave_lab.traffic.backhaul.capture import Capture

CLIENT = b"\x00\x13gw-00000000000000ab"
PAYLOAD = bytes(range(200))


def packet(first, body):
    length = [len(body)] if len(body) < 128 else [len(body) & 127 | 128, len(body) >> 7]
    return bytes([first, *length]) + body


def stream(version):
    properties = b"\x02\x01\x01" if version == 5 else b""
    opening = b"\x00\x04MQTT" + bytes([version]) + b"\xc2\x00\x04" + properties
    return [
        packet(0x10, opening + CLIENT + b"\x00\x01u\x00\x06secret"),
        packet(0x32, b"\x00\x03a/b\x01\x02" + properties + PAYLOAD),
        packet(0x30, b"\x00\x01c" + properties + b"once"),
        packet(0x40, b"\x03\x04"),
    ]


@pytest.mark.parametrize("version", [4, 5])
@given(step=st.integers(1, 300))
def test_packets_are_found_however_tcp_cuts_them_and_no_password_is_kept(version, step):
    packets, dissector = stream(version), Dissector()
    data, sizes = b"".join(packets), [len(each) for each in packets]
    pieces = (data[at : at + step] for at in range(0, len(data), step))
    assert [found for piece in pieces for found in dissector.split(piece, up=True)] == [
        (CONNECT, sizes[0], "", b"", 0),
        (PUBLISH, sizes[1], "a/b", PAYLOAD, 0x102),
        (PUBLISH, sizes[2], "c", b"once", 0),
        (PUBACK, 4, "", b"", 0x304),
    ]
    assert dissector.gateway == 0xAB


def test_a_capture_gives_back_its_frames(tmp_path):
    frames = [
        Frame(5, 2**64 - 1, True, PUBLISH, 210, "é/b", PAYLOAD, 65535),
        Segments(7, Flow(3, 2, 210, 156), Flow(1, 0, 0, 52), True),
        Frame(9, 1, False, 13, 2),
    ]
    capture = Capture(tmp_path / "capture")
    for frame in frames:
        capture.add(frame)
    capture.close()
    assert list(capture) == frames
    assert (capture.bytes, capture.last_publish_us) == (212, 5)
