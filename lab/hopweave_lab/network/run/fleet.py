"""The processes of one run: which there are, and keeping them alive."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hopweave.errors import HopweaveError
from hopweave.service.address import Address
from hopweave.wire.topics import DEFAULT_PREFIX, format_eui
from hopweave_lab.harness.processes import (
    Process,
    ServiceProcess,
    free_address,
)
from hopweave_lab.harness.relay import relayed_url
from hopweave_lab.harness.servers import GivenServers, broker_server, redis_server, warn_if_too_slow
from hopweave_sim.simulation import Simulation
from hopweave_sim.waveform.band import receiver_flags

_AGENTS_PER_PROCESS = 48
_MOST_RECEIVERS = 32
_RESTARTS_IN_A_ROW = 8
_STABLE_S = 10


@dataclass(frozen=True, kw_only=True)
class RunSettings(GivenServers):
    scenario: Path
    overrides: Sequence[str] = ()
    out: Path
    prefix: str = DEFAULT_PREFIX


class Fleet:
    def __init__(
        self, settings: RunSettings, simulation: Simulation, scratch: Path, namespace: str
    ) -> None:
        self._settings, self._simulation = settings, simulation
        self._logs = settings.out / "logs"
        self._logs.mkdir(parents=True, exist_ok=True)
        self._watched: dict[Process, float] = {}
        self.restarts: Counter[str] = Counter()
        self.epoch_file, self.relay = scratch / "epoch", free_address()

        self.broker = None if settings.broker_url else broker_server(scratch)
        if self.broker:
            warn_if_too_slow(len(simulation.gateways), simulation.scenario.forwarding.window_ms)
        self.redis = None if settings.redis_url else redis_server(scratch)
        self.servers = [server for server in (self.broker, self.redis) if server]
        self.broker_url = self.broker.url if self.broker else str(settings.broker_url)
        self.redis_url = self.redis.url if self.redis else str(settings.redis_url)

        radio = free_address()
        is_waveform = simulation.scenario.channel.model == "waveform"
        if is_waveform and len(simulation.gateways) > _MOST_RECEIVERS:
            raise HopweaveError(
                f"each gateway of a waveform run is a receiver in a process of its own, so there "
                f"can be at most {_MOST_RECEIVERS}: use fewer, or `hopweave synth`"
            )
        self._sdrs = [free_address() for _ in simulation.gateways.euis] if is_waveform else []
        self._receivers = receiver_flags(simulation, self._sdrs) if is_waveform else []
        overrides = [f"--set={override}" for override in settings.overrides]
        self.simulator = ServiceProcess(
            "device-sim",
            ["device-sim", settings.scenario.absolute(), *overrides]
            + [f"--iq-listen={address}" for address in self._sdrs],
            self._logs,
            listen=radio,
            epoch_file=self.epoch_file,
        )
        count = simulation.scenario.forwarding.controllers
        self.controllers = [self._controller(number, namespace) for number in range(count)]
        self.host_of: dict[int, ServiceProcess] = {}
        """The process of each gateway, by its place in the layout."""
        self.gateways = [self._host(n, group, radio) for n, group in enumerate(self._groups())]
        self.services = [*self.controllers, *self.gateways, self.simulator]
        for process in (*self.servers, *self.services):
            process.log = self._logs / process.log.name
            process.log.write_bytes(b"")

    async def start(self, *processes: Process) -> None:
        """Return when they are ready. From then on they are restarted if they die."""
        for process in processes:
            process.start()
        await self.ready(*processes)

    async def ready(self, *processes: Process) -> None:
        for process in processes:
            await asyncio.to_thread(process.wait_until_ready)
            self._watched[process] = time.monotonic()

    def take_down(self, process: Process) -> None:
        """Kill it, and leave it dead until `bring_back`."""
        self._watched.pop(process, None)
        process.kill()

    def bring_back(self, process: Process) -> None:
        if not process.alive:
            process.start()
            self.restarts[process.name] += 1
        self._watched[process] = time.monotonic()

    async def supervise(self) -> None:
        in_a_row: Counter[Process] = Counter()
        while True:
            await asyncio.sleep(0.1)
            for process, since_s in list(self._watched.items()):
                if not process.alive:
                    stable = time.monotonic() > since_s + _STABLE_S
                    in_a_row[process] = 1 if stable else in_a_row[process] + 1
                    if in_a_row[process] > _RESTARTS_IN_A_ROW:
                        raise process.failure()
                    self.bring_back(process)

    async def stop(self, *processes: Process) -> None:
        for process in processes:
            self._watched.pop(process, None)
        await asyncio.gather(*(asyncio.to_thread(process.stop) for process in processes))

    def kill(self) -> None:
        self._watched.clear()
        for process in (*self.services, *self.servers):
            process.kill()

    def _shared_settings(self) -> dict[str, object]:
        forwarding = self._simulation.scenario.forwarding
        return {
            "prefix": self._settings.prefix,
            "policy": forwarding.policy,
            "soft": forwarding.soft,
            "window_ms": forwarding.window_ms,
            "tolerance_ms": forwarding.tolerance_ms,
            "connect_timeout_s": 0,
        }

    def _controller(self, number: int, namespace: str) -> ServiceProcess:
        return ServiceProcess(
            f"controller-{number}",
            ["controller"],
            self._logs,
            broker=self.broker_url,
            redis=self.redis_url,
            namespace=namespace,
            **self._settings.certificates,
            **self._shared_settings(),
            **self._simulation.scenario.output.model_dump(),
        )

    def _groups(self) -> list[list[int]]:
        """A receiver has a process to itself, as does a gateway that a fault kills or cuts off."""
        if self._sdrs:
            return [[place] for place in range(len(self._sdrs))]
        faults = self._simulation.scenario.faults
        alone = {f.gateway for f in faults if f.kind in ("kill", "cut") and f.gateway is not None}
        rest = [place for place in range(len(self._simulation.gateways)) if place not in alone]
        hosts = min(-(-len(rest) // _AGENTS_PER_PROCESS), os.cpu_count() or 1)
        return [rest[first::hosts] for first in range(hosts)] + [[place] for place in sorted(alone)]

    def _host(self, number: int, places: list[int], radio: Address) -> ServiceProcess:
        euis = self._simulation.gateways.euis
        flags = self._receivers[places[0]] if self._sdrs else [f"--radio={radio}"]
        process = ServiceProcess(
            f"gateway-{number}",
            ["gateway", *(f"--eui={format_eui(euis[place])}" for place in places), *flags],
            self._logs,
            broker=relayed_url(self.broker_url, self.relay),
            lookback_ms=self._simulation.scenario.forwarding.lookback_ms,
            **self._shared_settings(),
        )
        self.host_of |= dict.fromkeys(places, process)
        return process
