"""Today's services with those of the first release. The cases of each test run side by side."""

import asyncio
import re
import subprocess
from collections import Counter
from contextlib import ExitStack

import pytest

from hopweave.policy import Policy
from hopweave_lab.conformance.launch import check_controller, check_gateway
from hopweave_lab.conformance.rules import Grade
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.servers import broker_server
from tests.released.network import GATEWAYS, Hardware, Mix, run
from tests.support.command import HOPWEAVE

HOLD_MS = 3000
REAL = {3: Hardware(900_000, 20, 2), 4: Hardware(-650_000, -20, -2)}
MIXES = {
    f"{name}-{policy}": Mix(policy, *rest)
    for policy in (Policy.BROADCAST, Policy.LEAN)
    for name, *rest in [
        ("old-gateways", False, GATEWAYS, {}),
        ("old-controller", True, (), {}),
        ("both-gateways", False, (1, 2), REAL),
    ]
}


@pytest.fixture
def brokers(tmp_path):
    """One each: the first release's gateways throw each other off a broker if they share an EUI."""
    with ExitStack() as stack:
        for name in MIXES:
            (tmp_path / name).mkdir()
        yield {name: stack.enter_context(broker_server(tmp_path / name)) for name in MIXES}


async def test_every_mix_of_releases_delivers_every_packet_once(released, brokers, redis, tmp_path):
    shared = redis, tmp_path, asyncio.Barrier(len(MIXES))
    runs = (run(mix, name, released, brokers[name], *shared) for name, mix in MIXES.items())
    for (name, mix), result in zip(MIXES.items(), await asyncio.gather(*runs), strict=True):
        packets, events, packing = result

        def of(kind, events=events):
            return [event for event in events if event["kind"] == kind]

        sent = Counter(packet.payload.hex() for packet in packets)
        assert Counter(uplink["payload"] for uplink in of("uplink")) == sent, name
        assert not of("malformed"), name
        plain = {int(status["gateway"], 16) for status in of("status") if not status["features"]}
        assert plain == set(mix.released_gateways), name
        assert {not resync["features"] for resync in of("resync")} == {mix.released_controller}
        corrected = {int(correction["gateway"], 16) for correction in of("correction")}
        assert corrected == mix.hardware.keys(), name
        may_pack = mix.policy is Policy.LEAN and not mix.released_controller
        assert packing == (set(GATEWAYS) - plain if may_pack else set()), name
    assert not any("Traceback" in log.read_text() for log in tmp_path.glob("*.log"))


async def test_each_releases_kit_passes_the_other_but_for_packets_off_the_grid(released):
    async def by_released_kit(role, *flags):
        words = [*released, "conformance", role, *flags, "--", *HOPWEAVE, role]
        kit = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE)
        return (await kit.communicate())[0].decode()

    async def by_present_kit(check, role):
        results = []
        await check(KitSettings(command=[*released, role], hold_ms=HOLD_MS), results.append)
        return results

    new_gateway, new_controller, *old = await asyncio.gather(
        by_released_kit("gateway"),
        by_released_kit("controller", f"--hold-ms={HOLD_MS}"),
        by_present_kit(check_gateway, "gateway"),
        by_present_kit(check_controller, "controller"),
    )
    assert new_controller.endswith("21 passed, 0 failed, 2 skipped\n"), new_controller
    assert new_gateway.endswith("25 passed, 1 failed, 2 skipped\n"), new_gateway
    assert re.search(r"FAIL +G20 .*\n.* between two slots\n", new_gateway)

    results = [result for of_role in old for result in of_role]
    assert [result.rule for result in results if result.grade is Grade.FAIL] == ["G29"], results
    lacking = " ".join(result.rule for result in results if "does not list" in result.reason)
    assert lacking == "G30 G31 G32 G33 G34 G35 G36 C24 C25 C26 C27 C28 C29 C30"
    assert sum(result.grade is Grade.PASS for result in results) == 26 + 21
