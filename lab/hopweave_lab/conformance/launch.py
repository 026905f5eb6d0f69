"""Set up what the implementation runs on, start it, and take it all down again."""

import asyncio
import os
import re
import secrets
import shlex
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.policy import HOLD_MS
from hopweave.service.address import Address
from hopweave.service.lifecycle import running
from hopweave.wire.topics import DEFAULT_PREFIX, Topics, format_eui
from hopweave_lab.conformance import controller, gateway
from hopweave_lab.conformance.examination import examine
from hopweave_lab.conformance.kit import Kit
from hopweave_lab.conformance.rules import Rule, RuleResult
from hopweave_lab.conformance.settings import KitSettings
from hopweave_lab.harness.processes import Process, free_address
from hopweave_lab.harness.relay import Relay, relayed_url
from hopweave_lab.harness.servers import broker_server, redis_server

_EUI = 0x02C0_FF00_1234_ABCD
_HOLD_MS = 5000
"""For a controller that the kit starts: short, since one check has to sit it out."""

_Kit = TypeVar("_Kit", bound=Kit)
_OnResult = Callable[[RuleResult], None]


async def check_gateway(settings: KitSettings, on_result: _OnResult) -> None:
    rules = gateway.RULES.select(settings.rules)
    if settings.attach and (settings.eui is None or settings.radio is None):
        raise HopweaveError("--attach needs the gateway's --eui, and the --radio that it dials")
    with ExitStack() as stack:
        launch = _Launch("gateway", settings, stack)
        eui = _EUI if settings.eui is None else settings.eui
        radio = settings.radio or free_address()
        kit = gateway.GatewayKit(settings, launch.broker, launch.topics, eui)
        values = {"eui": format_eui(eui), "radio": str(radio)}
        await launch.run(kit, rules, values, on_result, lambda: kit.radio.serve(radio))


async def check_controller(settings: KitSettings, on_result: _OnResult) -> None:
    rules = controller.RULES.select(settings.rules)
    with ExitStack() as stack:
        launch = _Launch("controller", settings, stack)
        hold_ms = settings.hold_ms or (HOLD_MS if settings.attach else _HOLD_MS)
        values = {"hold_ms": str(hold_ms)}
        if not settings.attach:
            values["redis"] = launch.redis_url()
        kit = controller.ControllerKit(settings, launch.broker, launch.topics, hold_ms)
        await launch.run(kit, rules, values, on_result)


class _Launch:
    def __init__(self, role: str, settings: KitSettings, stack: ExitStack) -> None:
        if settings.attach and settings.command:
            raise HopweaveError("give either a command or --attach, not both")
        if settings.attach and not settings.broker_url:
            raise HopweaveError(f"--attach needs the --broker that the {role} uses")
        self._role, self._settings, self._stack = role, settings, stack
        # A prefix of its own keeps the kit's packets out of a network on the same broker.
        private = DEFAULT_PREFIX if settings.attach else f"conformance-{secrets.token_hex(4)}"
        self._prefix = settings.prefix or private
        self.topics = Topics(self._prefix)
        self.data = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hopweave-")))
        self._url = settings.broker_url or stack.enter_context(broker_server(self.data)).url
        self.broker = Broker.parse(self._url, **settings.certificates)

    def redis_url(self) -> str:
        return self._settings.redis_url or self._stack.enter_context(redis_server(self.data)).url

    async def run(
        self,
        kit: _Kit,
        rules: Sequence[Rule[_Kit]],
        values: Mapping[str, str],
        on_result: _OnResult,
        *servers: Callable[[], Coroutine[Any, Any, None]],
    ) -> None:
        settings = self._settings
        relay = settings.relay or free_address()
        jobs = [kit.link.run(), *(serve() for serve in servers)]
        if settings.relay or not settings.attach:
            kit.relay = Relay(self.broker, lambda _: None)
            jobs.append(kit.relay.serve(*relay))
        async with running(*jobs):
            await kit.link.up.wait()
            with ExitStack() as started:
                if not settings.attach:
                    kit.process = started.enter_context(self._started(relay, values))
                await examine(kit, rules, on_result)
                if kit.process:
                    # It drains through the relay, which needs the loop.
                    await asyncio.to_thread(kit.process.stop)
            await kit.link.close()

    @contextmanager
    def _started(self, relay: Address, own: Mapping[str, str]) -> Iterator[Process]:
        values = {
            "broker": relayed_url(self._url, relay),
            "broker_host": relay.host,
            "broker_port": str(relay.port),
            "prefix": self._prefix,
            "policy": self._settings.policy.value,
            "tolerance_ms": f"{self._settings.tolerance_ms:g}",
            **own,
        }
        words = self._settings.command or [sys.executable, "-m", "hopweave_lab", self._role]
        logs = self._settings.logs or self.data
        logs.mkdir(parents=True, exist_ok=True)
        command = _fill_in(words, values)
        process = Process(self._role, command, logs, ready=lambda: True, settings=values)
        process.log.unlink(missing_ok=True)
        process.start()
        assert process.pid is not None
        try:
            yield process
        finally:
            # The command may be a script or a build tool, with the implementation as its child.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()


def _fill_in(words: Sequence[str], values: Mapping[str, str]) -> list[str]:
    """Other braces are left alone, as they may be a shell's or JSON's."""
    if len(words) == 1 and not shutil.which(words[0]):
        try:
            words = shlex.split(words[0])
        except ValueError as error:
            raise HopweaveError(f"cannot read the command: {error}") from error
    if not words:
        raise HopweaveError("the command is empty")
    return [re.sub(r"\{(\w+)\}", lambda m: values.get(m[1], m[0]), word) for word in words]
