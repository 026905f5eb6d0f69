"""One run, from starting the servers to stopping them."""

import asyncio
import json
import secrets
import signal
import tempfile
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.policy import HOLD_MS, Policy
from hopweave.service.lifecycle import now_us, running
from hopweave.v1.uplink_pb2 import Uplink
from hopweave.wire.topics import Topics
from hopweave.wire.uplinks import loss_record, uplink_record
from hopweave_controller.storage.server import RedisServer
from hopweave_controller.timing import Timing
from hopweave_lab.harness.processes import ServiceProcess
from hopweave_lab.harness.relay import Relay
from hopweave_lab.harness.waiting import until
from hopweave_lab.network.run import faults, redis_state
from hopweave_lab.network.run.fleet import Fleet, RunSettings
from hopweave_lab.scoring import Truth
from hopweave_lab.scoring.run_record import RunRecord, ends_s
from hopweave_lab.traffic.backhaul.capture import Capture
from hopweave_lab.traffic.listener import Listener
from hopweave_sim.feed.epoch import read_epoch_us
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation

_CONNECT_S = 3
_QUIET_S = 1.0
_PATIENCE_S = 30
_BUSY_GAUGES = (
    "hopweave_gateway_waiting",
    "hopweave_controller_waiting",
    "hopweave_controller_unconfirmed_batches",
    "hopweave_output_waiting",
)


@dataclass(kw_only=True)
class Run(RunRecord):
    """What a run has seen so far. It is whole once `running_scenario` has yielded it."""

    settings: RunSettings
    capture: Capture
    broker: Broker = field(init=False)
    stage: str = "Starting the services"
    restarts: dict[str, int] = field(default_factory=dict)
    metrics: Counter[str] = field(default_factory=Counter)
    """The services' samples at the end, added up. A restart resets a service's share."""
    drained: bool = False
    """False if the services were still busy or unreachable when patience ran out."""

    @property
    def elapsed_s(self) -> float:
        return (now_us() - self.epoch_us) / 1e6 if self.epoch_us else 0.0


SideJob = Callable[[Run], Coroutine[Any, Any, None]]
"""A job that goes on beside a run, from when its broker is up until it is cancelled."""


@contextmanager
def running_scenario(settings: RunSettings, side_jobs: Sequence[SideJob] = ()) -> Iterator[Run]:
    """Run to the end, and yield the result. Its capture can be read only within the block."""
    simulation = Simulation(load_scenario(settings.scenario, settings.overrides))
    faults.check_faults(simulation, settings)
    with tempfile.TemporaryDirectory(prefix="hopweave-") as scratch:
        capture, name = Capture(Path(scratch, "capture")), settings.scenario.stem
        run = Run(name=name, settings=settings, simulation=simulation, capture=capture)
        on_sigterm = signal.getsignal(signal.SIGTERM)
        try:
            asyncio.run(_Runner(run, Path(scratch)).main(side_jobs))
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None
        finally:
            capture.close()
            signal.signal(signal.SIGTERM, on_sigterm)
        yield run


class _Runner:
    def __init__(self, run: Run, scratch: Path) -> None:
        settings, scenario = run.settings, run.simulation.scenario
        self._run, self._scenario = run, scenario
        self._namespace = f"{settings.prefix}/run-{secrets.token_hex(4)}"
        self._fleet = fleet = Fleet(settings, run.simulation, scratch, self._namespace)
        self._redis = RedisServer(fleet.redis_url)
        run.broker = Broker.parse(fleet.broker_url, **settings.certificates)
        delay_s = scenario.backhaul.delay_ms / 1000
        self._relay = Relay(run.broker, run.capture.add, delay_s, scenario.seed)
        self._listener = Listener(
            run.broker,
            Topics(settings.prefix),
            on_uplink=self._received,
            on_loss=run.losses.append,
            connect_timeout_s=_CONNECT_S,
        )
        self._uplinks_file: TextIO

    async def main(self, side_jobs: Sequence[SideJob]) -> None:
        run, fleet, task = self._run, self._fleet, asyncio.current_task()
        assert task is not None
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        try:
            await fleet.start(*fleet.servers)
            async with redis_state.connected(self._redis), running(self._listener.run()):
                await self._listener.link.up.wait()
                # An earlier run's results go only now that this one is sure to start.
                for name in ("summary.json", "report.html"):
                    (run.settings.out / name).unlink(missing_ok=True)
                with (run.settings.out / "uplinks.jsonl").open("w", buffering=1) as file:
                    self._uplinks_file = file
                    relay = self._relay.serve(*fleet.relay)
                    async with running(relay, fleet.supervise(), *(job(run) for job in side_jobs)):
                        await self._start()
                        await self._play()
                        await self._finish()
        finally:
            fleet.kill()

    async def _start(self) -> None:
        run, fleet = self._run, self._fleet
        for process in (*fleet.controllers, *fleet.gateways):
            process.start()
        run.truth = await asyncio.to_thread(Truth.of, run.simulation)
        await fleet.ready(*fleet.controllers)
        # The simulator begins once every gateway has attached, so it comes last.
        await fleet.start(fleet.simulator)
        await fleet.ready(*fleet.gateways)
        await until(lambda: read_epoch_us(fleet.epoch_file), poll_s=0.02)
        run.epoch_us = read_epoch_us(fleet.epoch_file) or 0

    async def _play(self) -> None:
        run, euis = self._run, self._run.simulation.gateways.euis
        run.stage = "On the air"
        inflicted = (
            faults.inflict(fault, self._fleet, self._relay, euis, run.epoch_us)
            for fault in self._scenario.faults
        )
        async with running(*inflicted):
            # Silence after the last packet is part of the run: it costs keep-alives.
            over_s = max(run.truth.end_us.max(initial=0) / 1e6, run.simulation.duration_s)
            await asyncio.sleep(over_s - run.elapsed_s)
            run.stage = "Draining"
            run.drained = await self._drain()

    async def _drain(self) -> bool:
        """Wait until the services have been healthy and idle, and the backhaul quiet, a while."""
        run, scenario = self._run, self._scenario
        horizon_s = run.elapsed_s + HOLD_MS / 1000
        passing = [ends_s(f) for f in scenario.faults if ends_s(f) < horizon_s]
        lasting = [fault for fault in scenario.faults if ends_s(fault) >= horizon_s]
        await asyncio.sleep(max(passing, default=0) - run.elapsed_s)
        excused = {p for fault in lasting for p in faults.disabled_by(fault, self._fleet)}
        services = [service for service in self._fleet.services if service not in excused]

        quiet_s = _QUIET_S + 2 * scenario.backhaul.delay_ms / 1000
        if scenario.forwarding.policy is Policy.LEAN:
            quiet_s += Timing().widen_ms / 1000
        busy_us = progress_us = now_us()
        while True:
            idle = await asyncio.gather(*(asyncio.to_thread(_is_idle, s) for s in services))
            if not all(idle) or not self._listener.caught_up:
                busy_us = now_us()
            if now_us() > max(busy_us, run.capture.last_publish_us) + quiet_s * 1e6:
                return True
            if now_us() > max([progress_us, *run.received_us[-1:]]) + _PATIENCE_S * 1e6:
                return False
            await asyncio.sleep(0.1)

    async def _finish(self) -> None:
        run, fleet = self._run, self._fleet
        run.stage = "Stopping"
        for service in fleet.services:
            run.metrics.update(await asyncio.to_thread(service.metrics))
        run.restarts = dict(fleet.restarts)
        await fleet.stop(*fleet.gateways)
        await fleet.stop(*fleet.controllers, fleet.simulator)
        await self._listener.link.close()
        # Without Redis there are still results to give, and `drained` says that they are short.
        with suppress(HopweaveError):
            run.losses += await redis_state.close_open_packets(self._redis, self._namespace)
        # A gateway that was cut off can complete a packet after it was reported lost.
        delivered = {uplink.transmission.packet for uplink in run.uplinks}
        run.losses = [loss for loss in run.losses if loss.transmission.packet not in delivered]
        with (run.settings.out / "losses.jsonl").open("w") as file:
            file.writelines(json.dumps(loss_record(loss)) + "\n" for loss in run.losses)

    def _received(self, uplink: Uplink) -> None:
        # Another network on the same broker may be heard before this one has begun.
        if self._run.epoch_us:
            record = uplink_record(uplink) | {"received_us": now_us()}
            self._run.uplinks.append(uplink)
            self._run.received_us.append(record["received_us"])
            self._uplinks_file.write(json.dumps(record) + "\n")


def _is_idle(service: ServiceProcess) -> bool:
    return service.ready() and not any(map(service.metrics().get, _BUSY_GAUGES))
