"""Carry out a scenario's faults. A clock fault is the simulator's to apply."""

import asyncio
import math

from hopweave.errors import HopweaveError
from hopweave.service.lifecycle import now_us
from hopweave_lab.harness.processes import Process
from hopweave_lab.harness.relay import Impairment, Relay
from hopweave_lab.network.run.fleet import Fleet, RunSettings
from hopweave_lab.scoring.run_record import ends_s
from hopweave_sim.scenario.network import Fault
from hopweave_sim.simulation import Simulation


def check_faults(simulation: Simulation, settings: RunSettings) -> None:
    count = len(simulation.gateways)
    given = {"broker": settings.broker_url, "redis": settings.redis_url}
    for fault in simulation.scenario.faults:
        if fault.gateway is not None and fault.gateway >= count:
            raise HopweaveError(
                f"a {fault.kind} fault names gateway {fault.gateway}, "
                f"and the gateways are numbered 0 to {count - 1}"
            )
        if fault.service and given.get(fault.service):
            raise HopweaveError(f"a run kills only servers that it started: drop --{fault.service}")
        if fault.at_s > simulation.end_s:
            raise HopweaveError(
                f"a {fault.kind} fault at {fault.at_s:g} s comes after the run's end, "
                f"at {simulation.end_s:.1f} s"
            )


def disabled_by(fault: Fault, fleet: Fleet) -> list[Process]:
    """The processes that cannot be healthy while it lasts."""
    if fault.kind not in ("kill", "cut"):
        return []
    if fault.gateway is not None:
        return [fleet.host_of[fault.gateway]]
    if fault.kind == "cut":
        return list(fleet.gateways)
    victim = {
        "controller": fleet.controllers[0],
        "device-sim": fleet.simulator,
        "broker": fleet.broker,
        "redis": fleet.redis,
    }[str(fault.service)]
    return [victim] if victim else []


async def inflict(fault: Fault, fleet: Fleet, relay: Relay, euis: list[int], epoch_us: int) -> None:
    async def wait_until(time_s: float) -> None:
        await asyncio.sleep(time_s - (now_us() - epoch_us) / 1e6)

    await wait_until(fault.at_s)
    if fault.kind == "kill":
        (victim,) = disabled_by(fault, fleet)
        fleet.take_down(victim)
        await wait_until(ends_s(fault))
        fleet.bring_back(victim)
    elif fault.kind != "clock":
        impairment = Impairment(
            gateway=None if fault.gateway is None else euis[fault.gateway],
            cut=fault.kind == "cut",
            jitter_s=(fault.jitter_ms or 0) / 1000,
            loss=fault.loss or 0,
        )
        relay.impairments.append(impairment)
        if math.isfinite(ends_s(fault)):
            await wait_until(ends_s(fault))
            relay.impairments.remove(impairment)
