import gzip
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hopweave.errors import HopweaveError
from hopweave_lab.monitor.watch.display import text_line
from hopweave_lab.traffic.decoder import Message
from hopweave_lab.traffic.events import events_of
from hopweave_lab.traffic.recording import Recorder, read_recording

# These files stand for users' recordings. They must open for ever, so never record them again.
BROADCAST = Path(__file__).with_name("version-1-broadcast.jsonl")
LEAN = Path(__file__).with_name("version-1-lean.jsonl")
REAL = Path(__file__).with_name("version-1-real-hardware.jsonl")
"""Under lean, so packed, from before the gateways were calibrated until after."""
TEXT = BROADCAST.read_bytes()
LINES = TEXT.splitlines(keepends=True)
INTACT = set(read_recording(BROADCAST))


def read(tmp_path, content, **options):
    path = tmp_path / "recording.jsonl"
    path.write_bytes(content)
    return list(read_recording(path, **options))


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (BROADCAST, {"header": 26, "order": 10, "fragment": 108, "uplink": 10, "release": 10}),
        (LEAN, {"uplink": 10, "header": 9, "order": 9, "fragment": 25}),
    ],
    ids=["broadcast", "lean"],
)
def test_version_1_opens(path, expected):
    events = [event for message in read_recording(path) for event in events_of(message)]
    assert Counter(event["kind"] for event in events).items() >= expected.items()
    assert "40b3c50a0100000001ad96da32f4" in {event.get("payload") for event in events}


def test_what_is_recorded_is_read_back_even_before_the_end(tmp_path):
    path = tmp_path / "new.jsonl"
    messages = [Message(1, "orders", bytes(range(256))), Message(2, "ü\n\u2028", b"")]
    with Recorder(path) as recorder:
        for message in messages:
            recorder.add(message)
        assert list(read_recording(path, allow_truncated=True)) == messages
    assert list(read_recording(path)) == messages


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace(b"\n", b"\r\n\r\n"),
        TEXT.rstrip(),
        *map(TEXT.decode().encode, ["utf-8-sig", "utf-16"]),
    ],
    ids=["crlf", "no last newline", "bom", "utf-16"],
)
def test_a_recording_survives_an_editor(tmp_path, content):
    assert read(tmp_path, content) == list(read_recording(BROADCAST))


@pytest.mark.parametrize("rest", [0, 20])
def test_a_truncated_recording_is_refused_unless_allowed(tmp_path, rest):
    content = b"".join(LINES[:6]) + LINES[6][:rest]
    with pytest.raises(HopweaveError, match="cut short after 5 messages"):
        read(tmp_path, content)
    assert read(tmp_path, content, allow_truncated=True) == list(read_recording(BROADCAST))[:5]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "is empty"),
        (gzip.compress(TEXT), "is not a recording"),
        (b'{"payload": "00"}\n', "is not a recording"),
        (b"[" * 100_000, "is not a recording"),
        (TEXT.replace(b'"version":1', b'"version":2'), "of version 2"),
        (TEXT + TEXT, "more after the end mark"),
        (TEXT.replace(b'"payload":"', b'"payload":"!', 1), "line 2: this is not"),
        (TEXT.replace(b'"time_us":', b'"time_us":999', 1), "line 2: this is not"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_foreign_or_damaged_file_is_refused(tmp_path, content, said):
    with pytest.raises(HopweaveError, match=said):
        read(tmp_path, content, allow_truncated=True)


SPLICES = st.tuples(
    st.integers(0, len(TEXT)),
    st.integers(0, 40),
    st.binary(max_size=6)
    | st.sampled_from([b"\n", b'"', b"{}", b"-", b"true", b"\\ud800", b"AAAA"]),
)


@settings(max_examples=150)
@given(st.lists(SPLICES, min_size=1, max_size=3))
def test_any_damage_gives_printable_events_or_a_clear_error(tmp_path_factory, splices):
    content = TEXT
    for at, removed, added in splices:
        content = content[:at] + added + content[at + removed :]
    try:
        messages = read(tmp_path_factory.getbasetemp(), content, allow_truncated=True)
    except HopweaveError as error:
        assert "recording.jsonl" in str(error)
        return
    for message in set(messages) - INTACT:
        assert all(text_line(event).isprintable() for event in events_of(message))
