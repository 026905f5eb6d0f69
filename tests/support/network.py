"""A client that hears every topic, a radio that a test plays, and runs of `hopweave run`."""

import json
import subprocess
from collections import defaultdict
from contextlib import asynccontextmanager

import psutil

from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from hopweave.service.lifecycle import running
from hopweave.v1.feed_pb2 import Welcome
from hopweave.v1.position_pb2 import Position
from hopweave.v1.uplink_pb2 import Uplinks
from hopweave.wire.topics import Topics
from hopweave_lab.harness.processes import free_address
from hopweave_lab.harness.radio import FakeRadio
from tests.support.command import HOPWEAVE
from tests.support.preload import working_pid
from tests.support.waiting import eventually, wait_until

TOPICS = Topics()


class Observer:
    def __init__(self, url, client_id):
        self.heard = defaultdict(list)
        self.link = Link(
            Broker.parse(url),
            client_id,
            filters=[f"{TOPICS.root}/#"],
            on_message=lambda message: self.heard[message.topic].append(message.payload),
        )

    def messages(self, topic, kind):
        return [kind.FromString(message) for message in self.heard[topic]]

    @property
    def uplinks(self):
        return [u for batch in self.messages(TOPICS.uplinks, Uplinks) for u in batch.uplinks]


@asynccontextmanager
async def observing(url, client_id="observer"):
    observer = Observer(url, client_id)
    async with running(observer.link.run()):
        await eventually(observer.link.up.is_set)
        yield observer


@asynccontextmanager
async def radio_feed():
    def welcome(eui):
        position = Position(x_m=eui, y_m=0)
        return Welcome(channels_hz=[903_000_000], name=f"site {eui}", position=position)

    radio = FakeRadio(welcome)
    radio.address = free_address()
    async with running(radio.serve(radio.address)):
        yield radio


class Running:
    """`hopweave run` in the background. As a context, it leaves no process behind."""

    def __init__(self, scenario, out, *flags, env=None, **keys):
        self.out = out
        settings = [f"--set={key.replace('__', '.')}={value}" for key, value in keys.items()]
        self.process = subprocess.Popen(
            [*HOPWEAVE, "run", scenario, "--out", out, *settings, *flags],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=env,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.communicate()

    def lines(self, name):
        path = self.out / name
        whole = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in whole]

    def wait_for_uplinks(self, count):
        def enough():
            assert self.process.poll() is None, self.process.stdout.read()
            return len(self.lines("uplinks.jsonl")) >= count

        wait_until(enough, 180)

    def children(self, word=None):
        found = psutil.Process(working_pid(self.process.pid)).children(recursive=True)
        return [p for p in found if word is None or word in p.cmdline()]

    def finish(self):
        """Wait for the end, and return the summary."""
        self.output = self.process.communicate(timeout=300)[0]
        assert self.process.returncode == 0, self.output
        assert "Traceback" not in "".join(log.read_text() for log in (self.out / "logs").iterdir())
        return json.loads((self.out / "summary.json").read_text())

    def payloads(self):
        return {uplink["payload"] for uplink in self.lines("uplinks.jsonl")}


def assert_delivers(summary, *, crashes=False):
    packets = summary["packets"]
    assert summary["run"]["drained"]
    assert packets["delivered"] >= 0.995 * packets["decodable"]
    assert packets["delivered"] > summary["baselines"]["any_gateway"]
    assert packets["wrong"] == packets["duplicated_with_new_id"] == 0
    assert crashes or packets["duplicated"] == 0
