import asyncio
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from hopweave.mqtt.broker import Broker
from hopweave.policy import Policy
from hopweave.service.address import Address
from hopweave.service.lifecycle import running
from hopweave.v1.forwarding_pb2 import FEATURE_SOFT
from hopweave_controller.service import ControllerService, ControllerSettings
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.timing import Timing
from hopweave_lab.conformance import controller, gateway
from hopweave_lab.conformance.launch import check_controller, check_gateway
from hopweave_lab.conformance.rules import Grade
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.processes import free_port
from tests.conformance.broken_controllers import BREAKAGES
from tests.support.command import hopweave
from tests.support.network import TOPICS

ROOT = Path(__file__).parents[2]
BROKEN_GATEWAYS = str(Path(__file__).with_name("broken_gateways.py"))
HOLD_MS = 3000


def numbers(results, outcome):
    return [result.rule for result in results if result.grade is outcome]


def assert_caught_by(rule, results):
    assert numbers(results, Grade.FAIL) == [rule.number], results
    assert next(v for v in results if v.rule == rule.number).reason


def settings_for(rule, **changes):
    """A silence is what breaks these rules, so the kit has to sit it out."""
    silent = {"timeout_s": 5} if rule.number in ("G18", "G30", "G32", "C26", "C30") else {}
    silent |= {"start_timeout_s": 2} if rule.number == "G1" else {}
    policy = rule.policy or Policy.BROADCAST
    return KitSettings(rules=[rule.number], policy=policy, grace_s=0.2, **silent, **changes)


@pytest.mark.parametrize("rule", list(gateway.RULES), ids=lambda rule: rule.number)
async def test_a_broken_gateway_is_caught_by(rule):
    results, command = [], [sys.executable, BROKEN_GATEWAYS, rule.number]
    await check_gateway(settings_for(rule, command=command), results.append)
    assert_caught_by(rule, results)


@pytest.mark.parametrize("rule", list(controller.RULES), ids=lambda rule: rule.number)
async def test_a_broken_controller_is_caught_by(rule, broker, redis, monkeypatch):
    relay, results = Address("127.0.0.1", free_port()), []
    kit = settings_for(rule, attach=True, broker_url=broker.url, relay=relay, hold_ms=HOLD_MS)
    service = ControllerService(
        ControllerSettings(
            broker=Broker(relay),
            redis=RedisServer(redis.url),
            topics=TOPICS,
            namespace="kit",
            timing=Timing(hold_ms=HOLD_MS),
            policy=kit.policy,
        )
    )
    BREAKAGES[rule.number](monkeypatch, service)
    async with running(service.serve(asyncio.Event())):
        await check_controller(kit, results.append)
    assert_caught_by(rule, results)


@pytest.mark.parametrize("policy", Policy)
@pytest.mark.parametrize(
    ("check", "rules"),
    [(check_gateway, gateway.RULES), (check_controller, controller.RULES)],
    ids=["gateway", "controller"],
)
async def test_hopweave_conforms(check, rules, policy):
    results = []
    await check(KitSettings(policy=policy, hold_ms=HOLD_MS), results.append)
    applying = [rule.number for rule in rules if rule.policy in (None, policy)]
    if policy is Policy.LITERAL:
        applying = [r.number for r in rules if r.number in applying and r.feature != FEATURE_SOFT]
    assert numbers(results, Grade.PASS) == applying, results


def test_the_example_gateway_conforms():
    result = hopweave(
        "conformance", "gateway", "--", sys.executable, ROOT / "examples/minimal_gateway.py"
    )
    assert result.returncode == 0, result.stdout
    assert result.stdout.endswith("29 passed, 0 failed, 7 skipped\n")
    assert re.search(r"SKIP +G33 .*\(it does not list REPAIR\)", result.stdout)


def test_a_failure_shows_its_message_and_is_written_as_junit(tmp_path):
    flags = "--rule=G9", "--junit", tmp_path / "kit.xml"
    result = hopweave("conformance", "gateway", *flags, "--", sys.executable, BROKEN_GATEWAYS, "G9")
    assert result.returncode == 1
    assert re.search(
        r"FAIL +G9 .*should not be reported.*/up\n +fragment ", result.stdout, re.DOTALL
    )
    suite = ElementTree.parse(tmp_path / "kit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("6", "1")
    assert suite.find("testcase[failure]").get("name").startswith("G9 ")


def test_the_specification_has_exactly_the_kits_rules():
    stated = re.findall(
        r"\*\*([GC]\d+)\. (.+?)\.\*\*", (ROOT / "docs/reference/protocol.md").read_text()
    )
    assert stated == [(rule.number, rule.title) for rule in (*gateway.RULES, *controller.RULES)]
