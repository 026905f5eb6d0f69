"""The radio feed's framing, under any cutting and any damage."""

from contextlib import suppress
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from hopweave.wire import feed
from hopweave.wire.table import MalformedError
from hopweave_gateway.agent import Agent, AgentSettings
from hopweave_gateway.radio import read_bursts
from tests.support.packets import sample

PACKET = sample(size=4)
FRAMES = [
    feed.bursts_frame(PACKET.bursts(numbers=()), PACKET.payload_start_us),
    feed.bursts_frame(None, PACKET.payload_start_us + 1),
    feed.bursts_frame(PACKET.bursts(countdowns=()), PACKET.end_us),
]
STREAM = b"".join(FRAMES)
PLACES = st.integers(0, len(STREAM))


@given(st.lists(PLACES, max_size=20))
def test_frames_come_out_whole_wherever_the_stream_is_cut(cuts):
    pending, frames = bytearray(), []
    for start, stop in pairwise([0, *sorted(cuts), len(STREAM)]):
        pending += STREAM[start:stop]
        frames += feed.split_frames(pending)
    assert (frames, pending) == ([frame[4:] for frame in FRAMES], b"")


@settings(max_examples=300)
@given(PLACES, st.integers(0, 4), st.binary(max_size=4))
def test_damage_spoils_no_earlier_frame_and_never_stops_the_agent(at, removed, added):
    pending, frames = bytearray(), []
    # A length over the limit ends the connection, which is then made again.
    with suppress(MalformedError):
        for byte in STREAM[:at] + added + STREAM[at + removed :]:
            pending.append(byte)
            frames += feed.split_frames(pending)
    intact = [frame[4:] for frame in FRAMES if STREAM.index(frame) + len(frame) <= at]
    assert frames[: len(intact)] == intact
    if heard := read_bursts(frames):
        agent = Agent(AgentSettings(), [PACKET.channel_hz])
        agent.receive_bursts(*heard, 0)
        assert agent.take_reports(0) or not intact or heard[1] < PACKET.payload_start_us
