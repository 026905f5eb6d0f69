import asyncio
import json
import signal
import subprocess
from functools import partial

import pytest

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave_lab.harness.processes import ServiceProcess
from hopweave_lab.monitor.watch.service import Watcher, WatchSettings
from hopweave_lab.traffic import replay
from hopweave_lab.traffic.events import events_of
from hopweave_lab.traffic.recording import read_recording
from tests.support.command import HOPWEAVE, hopweave
from tests.support.network import TOPICS, observing
from tests.support.packets import report, sample
from tests.traffic.test_recording import BROADCAST, LEAN, LINES, REAL


def payloads(events):
    return sorted(event["payload"] for event in events if event["kind"] == "uplink")


def recorded_payloads(path):
    return payloads(event for message in read_recording(path) for event in events_of(message))


async def test_live_traffic_is_printed_and_recorded(broker, tmp_path):
    path = tmp_path / "live.jsonl"
    watch = await asyncio.create_subprocess_exec(
        *HOPWEAVE,
        *("watch", "--broker", broker.url, "--record", path),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    try:
        async with asyncio.timeout(60), observing(broker.url) as observer:
            assert b"Watching" in await watch.stderr.readline()
            observer.link.publish(TOPICS.up(0xA1), report(headers=sample(7).header()))
            observer.link.publish(TOPICS.orders, b"\xff")
            lines = [(await watch.stdout.readline()).decode() for _ in range(2)]
    finally:
        watch.send_signal(signal.SIGINT)
        _, said = await watch.communicate()
    assert watch.returncode == 0
    assert b"Recorded 2 messages" in said
    assert lines[0].split()[1:3] == ["header", "00000000000000a1"]
    assert "not a Command message" in lines[1]
    assert hopweave("watch", "--read", path).stdout == "".join(lines)


@pytest.mark.parametrize(
    ("policy", "path"), [("broadcast", BROADCAST), ("lean", LEAN), ("lean", REAL)]
)
def test_a_controller_delivers_the_recorded_payloads_each_time(
    broker, redis, tmp_path, policy, path
):
    settings = {"broker": broker.url, "redis": redis.url, "policy": policy, "prefix": "other/place"}
    flags = "watch", "--broker", broker.url, "--prefix", "other/place", "--json", "--replay"
    again = tmp_path / "again.jsonl"
    with ServiceProcess("controller", ["controller"], tmp_path, **settings):
        runs = [hopweave(*flags, path, "--record", again), hopweave(*flags, again)]
    expected = recorded_payloads(path)
    for run in runs:
        assert run.returncode == 0, run.stderr
        assert f"delivered {len(expected)} of the {len(expected)} recorded" in run.stderr
        assert payloads(map(json.loads, run.stdout.splitlines())) == expected


@pytest.mark.parametrize(
    ("skipped", "said"), [(None, "no controller answered"), ("orders", r"0 of the \d+ .* missing")]
)
async def test_a_replay_that_nobody_answers_fails(broker, monkeypatch, skipped, said):
    def messages(path):
        # Without recorded orders there is none to wait for, so it fails only at its end.
        kept = [m for m in read_recording(path) if not skipped or not m.topic.endswith("/down")]
        return (message._replace(time_us=1) for message in kept)

    monkeypatch.setattr(replay, "PATIENCE_S", 0.1)
    settings = WatchSettings(
        broker=Broker.parse(broker.url),
        topics=TOPICS,
        printer=None,
        replay=replay.Replay(partial(messages, LEAN if skipped else BROADCAST)),
    )
    with pytest.raises(HopweaveError, match=said):
        await Watcher(settings).serve(asyncio.Event())


def test_one_packet_of_a_recording_is_printed():
    run = hopweave("watch", "--read", BROADCAST, "--packet", "next", "--json")
    events = [json.loads(line) for line in run.stdout.splitlines()]
    assert len({event["packet"] for event in events}) == 1
    assert events[0]["kind"] == "header"
    assert {"order", "fragment"} < {event["kind"] for event in events}


@pytest.mark.parametrize(
    ("flag", "said"),
    [("--record", "exists already"), ("--replay", "cut short"), ("--packet", "a packet's number")],
)
def test_a_mistake_gets_one_line_and_harms_no_file(broker, tmp_path, flag, said):
    path, content = tmp_path / "old.jsonl", b"".join(LINES[:-1])
    path.write_bytes(content)
    run = hopweave("watch", "--broker", broker.url, flag, path)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (1, "", 1)
    assert said in run.stderr
    assert path.read_bytes() == content
